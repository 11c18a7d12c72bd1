"""Message passing in a multigrid cycle, under conjugate gradients, for one sparse precision."""
