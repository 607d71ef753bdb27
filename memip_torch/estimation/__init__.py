"""The estimator: objective, priors, the path over orders, selection and `fit`."""
