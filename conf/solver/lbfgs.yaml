defaults:
  - auto
  - _self_

name: lbfgs
