# A draw from the family of the paper's section 5.1, simulated on [0, 20].
name: synthetic
d: 300 # types
p: 1.0 # the probability that a kernel excites
realizations: 200000
test_realizations: null # as many again, up to 50,000
