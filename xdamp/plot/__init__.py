"""Maps of fields and of their errors, drawn with no network."""

from xdamp.plot.maps import plot, plot_error

__all__ = ["plot", "plot_error"]
