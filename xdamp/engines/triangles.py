"""Triangular solves for a stack of small matrices. SciPy's would stop the other threads."""

import numpy as np

_BLOCK = 12


def solve_lower(triangles: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """By forward substitution in blocks, for (stack, k, k) and (stack, k, m). It overwrites ``rhs``."""
    spans = [slice(start, min(start + _BLOCK, rhs.shape[1])) for start in range(0, rhs.shape[1], _BLOCK)]
    # With the stack as the last axis, each step of the blocks' inversion is one long loop.
    blocks = np.zeros((_BLOCK, _BLOCK, len(spans), len(rhs)))
    blocks[:, :, -1] = np.eye(_BLOCK)[..., None]
    for number, span in enumerate(spans):
        size = span.stop - span.start
        blocks[:size, :size, number] = triangles[:, span, span].transpose(1, 2, 0)
    for k in range(_BLOCK):
        blocks[k, k] = 1 / blocks[k, k]
        blocks[k, :k] = -blocks[k, k] * np.einsum("j...,ji...->i...", blocks[k, :k], blocks[:k, :k])
    for inverse, span in zip(np.ascontiguousarray(blocks.transpose(2, 3, 0, 1)), spans, strict=True):
        size = span.stop - span.start
        left = rhs[:, span] - triangles[:, span, : span.start] @ rhs[:, : span.start]
        np.matmul(inverse[:, :size, :size], left, out=rhs[:, span])
    return rhs
