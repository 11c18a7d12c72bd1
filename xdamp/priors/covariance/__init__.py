"""Each term's covariance between points. It serves the preconditioner, the fit, the screening and kriging."""
