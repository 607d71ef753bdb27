"""The priors, one in each file. `base.py` says what a prior has to give."""
