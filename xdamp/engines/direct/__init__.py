"""Direct solves and exact variances, by sparse or dense factors."""
