"""The plots. Each returns a matplotlib figure, and touches neither pyplot nor any global setting."""
