"""Horizontal grids: finding them, their true geometry, and locating points on them."""

from xdamp.grids.base import Grid
from xdamp.grids.find import attach_grid, find_grid, gridded_names
from xdamp.grids.location import Location
from xdamp.grids.mesh import Mesh
from xdamp.grids.regridding import regrid
from xdamp.grids.sphere import EARTH_RADIUS

__all__ = ["EARTH_RADIUS", "Grid", "Location", "Mesh", "attach_grid", "find_grid", "gridded_names", "regrid"]
