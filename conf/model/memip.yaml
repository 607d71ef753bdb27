# The keywords of fit(). null leaves one to fit(), which has a default for it or chooses it on validation data.
name: memip
order: null
alpha: null
rates: null
baseline_rates: null
spacing: null
max_order: null
objective: null
link: null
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

# null is whatever the data set says.
skip_first: null
repeats: null
period: null
