"""The logically rectangular lattice on which increments are solved."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Mesh:
    """Finite-volume geometry, in float64, in km on the Earth and coordinate units on a plane.

    Two-dimensional members broadcast to ``shape``. They keep a length-one axis wherever they do not
    vary along it, which saves the engines memory traffic.
    """

    shape: tuple[int, int]
    periodic: bool  #: The last column neighbours the first.
    poles: tuple[bool, bool]  #: The first, and the last, row is a single place.
    core: tuple[slice, slice]  #: The part that is not margin or an added pole row.
    y: np.ndarray  #: (ny,) increasing node positions, in any parameter that is smooth in distance.
    x: np.ndarray  #: (nx,) the same along a row.
    y_edges: np.ndarray  #: (ny + 1,) cell edges in that parameter.
    x_edges: np.ndarray  #: (nx + 1,) the same; one whole period if periodic.
    area: np.ndarray  #: Positive. A pole row shares the cap's area among its nodes.
    #: Face length over node distance, from (j, i) to (j, i + 1); zero where there is no such face.
    #: Finite on a pole row, whose nodes are tied in any case.
    x_conductance: np.ndarray
    y_conductance: np.ndarray  #: The same from (j, i) to (j + 1, i); zero in the last row.
    rim: np.ndarray  #: Length of the mesh's outer boundary that each cell owns.
    x_angle: np.ndarray  #: Direction of increasing i, in radians anticlockwise from east or +x.
    y_angle: np.ndarray  #: Direction of increasing j; ``x_angle`` ± pi / 2 where orthogonal.
