# A constant rate for each type.
name: poisson
skip_first: null
repeats: null
