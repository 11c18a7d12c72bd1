"""One slice as arrays: its screening, its solve, and the uncertainty of the result."""
