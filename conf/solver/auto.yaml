# Newton, or L-BFGS where the Hessians would be too large. null is the default of fit().
name: auto
hessian: null # whole takes torch.func.hessian of the whole objective, which is the same and slower
tolerance: null # the gap to the optimum at which to stop, in nats per target
max_steps: null # of each solve
layout: null # of the statistics: dense or sparse
memory_budget: null # bytes of statistics to keep; the rest is streamed
