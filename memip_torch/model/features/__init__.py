"""The parts of `z`, one in each file. `base.py` says what a feature has to give."""
