"""The two algorithms of Key, Takao, Giles and Deisenroth (2024), with the paper's stopping rules."""
