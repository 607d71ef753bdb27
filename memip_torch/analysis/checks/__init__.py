"""Whether a model fits the events."""
