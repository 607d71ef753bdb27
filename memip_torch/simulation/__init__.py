"""Simulation by thinning. `simulate` sets a `Scene`, and `samplers` chooses how to draw it."""
