defaults:
  - _self_
  - dataset: toy
  - model: memip
  - solver: auto
  - trainer: default
  - logger: both
  - experiment: null
  - override hydra/help: memip
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

seed: 0 # of simulations, splits and forecasts
resume: null # the folder of a run to carry on
look: false # only show how the data was read, and plot its rate over time

report:
  html: true
  max_lag: null # count and test only effects quicker than this, such as 0.01 or 10ms
  compare: true # also fit and score Poisson and order 1
  sample: 100000 # events; on more, the comparison uses a sample of this size
  seconds: 15 # the comparison's fit of order 1 stops after this long

forecast:
  horizon: null # a length of time, such as 24 or 10d; null makes no forecast
  sequence: null # the name of the sequence to continue; null is the one that ends last
  samples: 1000
  level: 0.95

hydra:
  job:
    name: train
    chdir: false
