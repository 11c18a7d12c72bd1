"""Seasonal means and spreads of a series, and the prior that they give."""
