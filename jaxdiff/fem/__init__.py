"""Finite elements, differentiable from the mesh's points to the solution."""

from ._adapt import adapt
from ._boundary import On
from ._fields import Jet
from ._laplacian import Laplacian
from ._matrix import Matrix
from ._mesh import Mesh
from ._problems import Solution, poisson, solve
from ._shapes import box, disc, l_shape
from ._space import Space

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
