"""Lagrange polynomials and quadrature on the unit simplex."""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._core.extras import require


class Rule(NamedTuple):
    """Points shaped `(dim, q)`, and weights that sum to the simplex's volume."""

    points: np.ndarray
    weights: np.ndarray


@cache
def rule(dim: int, degree: int) -> Rule:
    """Exact for this degree, with positive weights, which keep matrices definite."""
    if dim == 0:
        return Rule(np.zeros((0, 1)), np.ones(1))
    name = "get_quadrature_" + ("line", "tri", "tet")[dim - 1]
    rules = map(
        getattr(require("skfem.quadrature", "fem"), name), itertools.count(degree)
    )
    # Some of the rules for tetrahedra are a degree short of their name.
    exact = math.factorial(degree) / math.factorial(degree + dim)
    return next(
        Rule(points, weights)
        for points, weights in rules
        if weights.min() > 0 and math.isclose(points[0] ** degree @ weights, exact)
    )


class Element(NamedTuple):
    dim: int
    degree: int

    @property
    def corners(self) -> list[tuple[int, ...]]:
        """For each node, the corners of which it is the mean. Vertices come first."""
        chosen = itertools.combinations_with_replacement(
            range(self.dim + 1), self.degree
        )
        return sorted(chosen, key=lambda corners: len(set(corners)))

    @property
    def lattice(self) -> np.ndarray:
        """The nodes' barycentric coordinates, times the degree."""
        return np.array([np.bincount(x, minlength=self.dim + 1) for x in self.corners])

    @property
    def facet(self) -> "Element":
        return Element(self.dim - 1, self.degree)

    @property
    def on_facets(self) -> np.ndarray:
        """Opposite each corner, the nodes in the order of `facet`."""
        return np.array(
            [
                [
                    self.corners.index(tuple(k + (k >= f) for k in x))
                    for x in self.facet.corners
                ]
                for f in range(self.dim + 1)
            ]
        )

    @property
    def rule(self) -> Rule:
        return rule(self.dim, 2 * self.degree)

    def jets(self, points: Any, xp: Any = np) -> Any:
        """At points `(dim, …)`, the basis and its slopes, as `(1 + dim, nodes, …)`."""
        shares = [1 - points.sum(0), *points]
        one, table = xp.ones_like(shares[0]), []
        for counts in self.lattice.tolist():
            value, slopes = one, [0 * one] * (self.dim + 1)
            for k, count in enumerate(counts):
                for j in range(count):
                    factor = (self.degree * shares[k] - j) / (j + 1)
                    slopes = [slope * factor for slope in slopes]
                    slopes[k] = slopes[k] + value * (self.degree / (j + 1))
                    value = value * factor
            table.append(xp.stack([value, *(x - slopes[0] for x in slopes[1:])]))
        return xp.stack(table, 1)
