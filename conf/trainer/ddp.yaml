# Several processes, each with a share of the sequences. Under torchrun, its flags give their number.
defaults:
  - default
  - _self_

devices: auto
