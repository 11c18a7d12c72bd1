"""The Gaussian message that one node sends along an edge. Both message-passing engines are built on it.

A node that believes exp(-precision u²/2 + shift u), and is integrated out, changes its neighbours'
beliefs by these amounts. ``coupling`` is the matrix entry on the edge, over c if it is re-weighted.
"""

from xdamp.engines.equations import Array


def gain(coupling: Array, precision: Array) -> Array:
    """How much of the sender's belief an edge carries. It depends on the matrix alone."""
    return -coupling / precision


def precision_message(edge_gain: Array, coupling: Array) -> Array:
    """The paper's ``a``. With another edge's coupling, it is the new link between two receivers."""
    return edge_gain * coupling


def shift_message(edge_gain: Array, shift: Array) -> Array:
    """The paper's ``b``."""
    return edge_gain * shift
