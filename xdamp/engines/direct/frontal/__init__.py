"""A multifrontal factorisation in NumPy, which gives both exact solves and exact variances."""
