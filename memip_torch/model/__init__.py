"""The model: basis, scan, statistics, links, likelihoods and the layer."""
