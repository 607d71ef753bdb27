# Order 1 with its rate and a ridge chosen, as fit_exp().
defaults:
  - memip
  - _self_

name: exp_tuned
order: 1
link: relu
prior: ridge
effort: 2
cycles: false
levels: false
outages: false
