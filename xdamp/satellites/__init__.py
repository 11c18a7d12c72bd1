"""Orbits and ground tracks, and a field sampled along them."""
