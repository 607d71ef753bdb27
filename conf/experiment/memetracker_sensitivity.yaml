# @package _global_
# AUC on MemeTracker against alpha and K, with both baselines.
experiment:
  name: memetracker_sensitivity
  size: paper # or quick; gives each null below its value, from sizes
  cache: outputs/experiments # finished fits are kept here, so the same command resumes
  methods: [memip, memip_prior, exp, mmel] # default and exp_tuned too
  dataset: memetracker # the cascades; memetracker_links is the paper's extraction, a large download
  months: [2008-08] # of memetracker_links
  top_types: null
  alphas: null # per hour; tried at the order below
  order: 3
  orders: null # tried at the alpha below
  alpha: 0.01
  max_steps: 100 # of the unpenalised fits, which may have no maximum
  effort: 1 # of the fits default, exp_tuned and memip_prior, as in fit
  sizes:
    paper: { top_types: 100, alphas: [0.001, 0.01, 0.1, 1, 10], orders: [1, 2, 3, 5, 10] }
    quick: { top_types: 10, alphas: [0.01, 0.1, 1], orders: [1, 3] }
