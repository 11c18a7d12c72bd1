"""The terms of a prior on one slice, as arrays: each reads its latent field at points and on the grid."""
