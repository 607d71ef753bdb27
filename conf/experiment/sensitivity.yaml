# @package _global_
# Pred and Diff against alpha and K, on the draws of table1, whose other settings apply.
defaults:
  - table1
  - _self_

experiment:
  name: sensitivity
  methods: [memip, memip_prior, exp, mmel] # default and exp_tuned too
  alphas: null # tried at the order below
  order: 3
  orders: null # tried at the alpha below
  alpha: 0.1
  sizes:
    paper: { draws: 3, alphas: [0.01, 0.1, 0.3, 1, 10] }
    quick: { alphas: [0.1, 1, 10] }
