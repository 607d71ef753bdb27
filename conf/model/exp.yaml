# The paper's Exp baseline, as fit_exp(tuned=False).
defaults:
  - memip
  - _self_

name: exp
order: 1
alpha: 1.0
objective: relaxed
penalty: 0.0
