"""What `fit` chooses, and how. `plan.py` is the outline, and `rule.py` the one rule."""
