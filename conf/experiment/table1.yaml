# @package _global_
# Pred on the synthetic family. table2 scores the same fits, and sensitivity shares some.
experiment:
  name: table1
  size: paper # or quick; gives each null below its value, from sizes
  cache: outputs/experiments # finished fits are kept here, so the same command resumes
  seed: ${seed} # the number of the first draw
  methods: [memip, default, mmel, exp, exp_tuned]
  p: [1.0, 0.9] # the probability that a kernel excites; a row each
  d: null
  draws: null # of the parameters; from five, the best and the worst are dropped
  realizations: null
  test_realizations: null
  alphas: [0.1, 1, 10] # memip and exp choose among these alphas, and memip among the orders, on validation data
  orders: null
  max_steps: 100 # of the unpenalised fits, which may have no maximum
  effort: 1 # of the fits default, exp_tuned and memip_prior, as in fit
  sizes:
    paper: { d: 300, draws: 10, realizations: 200000, test_realizations: 200000, orders: [1, 2, 3, 5, 10] }
    quick: { d: 20, draws: 1, realizations: 10000, test_realizations: 10000, orders: [1, 2, 3] }
