"""Finite elements, differentiable from the mesh's points to the solution."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from .._core.extras import on_demand as _on_demand
from ._adapt import adapt
from ._boundary import On
from ._fields import Jet
from ._laplacian import Laplacian
from ._mesh import Mesh
from ._problems import Solution, poisson, solve
from ._shapes import box, disc, l_shape
from ._space import Space

if _TYPE_CHECKING:
    from ._matrix import Matrix
else:
    __getattr__, __dir__ = _on_demand(globals(), Matrix="._matrix")

__all__ = [
    "Jet",
    "Laplacian",
    "Matrix",
    "Mesh",
    "On",
    "Solution",
    "Space",
    "adapt",
    "box",
    "disc",
    "l_shape",
    "poisson",
    "solve",
]
