"""The mean-field solver and its Gaussian covariance."""
