"""Priors as users state them, their terms on a grid, and their covariance between points."""
