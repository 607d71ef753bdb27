# @package _global_
# The toy process: its true kernels and baselines against the fitted ones.
experiment:
  name: figure1
  size: paper # or quick; gives each null below its value, from sizes
  cache: outputs/experiments # finished fits are kept here, so the same command resumes
  seed: ${seed}
  methods: [default, memip, mmel, exp] # exp_tuned too
  realizations: null
  alphas: null # memip and exp choose among these alphas, and memip among the orders, on validation data
  orders: null
  max_steps: 100 # of the unpenalised fits, which may have no maximum
  effort: 1 # of the fits default, exp_tuned and memip_prior, as in fit
  sizes:
    paper: { realizations: 200000, alphas: [0.1, 0.3, 1], orders: [3, 5, 10] }
    quick: { realizations: 1000, alphas: [0.3, 1], orders: [3, 5] }
