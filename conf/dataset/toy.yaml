# The paper's two-type process, with inhibition and varying baselines, simulated on [0, 20].
name: toy
realizations: 1000
test_realizations: 1000
