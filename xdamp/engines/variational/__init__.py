"""3D-Var in observation space: (H B H' + R) w = d by conjugate gradients, for any sum of terms."""
