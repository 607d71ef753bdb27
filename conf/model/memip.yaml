# The keywords of fit(). null leaves one to fit(), which by default maximises the evidence of one wide model.
name: memip
order: null
alpha: null
rates: null
baseline_rates: null
spacing: null
max_order: null
objective: null
link: null # relu, softplus or exp
link_scale: null
floor: null
penalty: null
prior: null
mask: null
origin: null
harmonics: null
initial: null
path: null
effort: null
nonnegative: null # true keeps every kernel at zero or above, as tick and ETAS do
interactions: null # true lets effects depend on one another: for prediction

# Rivals of influence. null uses those that the data supports, and false leaves one out.
cycles: null
drift: null
levels: null
outages: null
ties: null # keep or merge

# null is whatever the data set says.
skip_first: null
repeats: null
period: null
