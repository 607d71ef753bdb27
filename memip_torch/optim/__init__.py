"""Newton and L-BFGS for a batch of independent convex problems. They know nothing of Hawkes processes."""
