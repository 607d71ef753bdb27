# MEMIP as published: no penalty, and the order chosen on validation data. It often has no maximum.
defaults:
  - memip
  - _self_

name: paper
alpha: 1.0
objective: relaxed
penalty: 0.0
floor: 0.0
initial: multiplicative
path: true
