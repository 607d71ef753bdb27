# @package _global_
# Diff on the synthetic family: the settings and the fits of table1.
defaults:
  - table1
  - _self_

experiment:
  name: table2
