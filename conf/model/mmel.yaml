# MMEL (Zhou, Zha and Song 2013). null is chosen on validation data.
name: mmel
shapes: null
smoothing: null
support: null
bins: null
spacing: null
iterations: null
skip_first: null
repeats: null
