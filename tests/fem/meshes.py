"""Distorted meshes that the tests share, and scikit-fem's view of them."""

from functools import cache

import numpy as np
import skfem
from scipy.spatial import KDTree

import jaxdiff as jd

ELEMENTS = {
    (1, 1): skfem.ElementLineP1(),
    (1, 2): skfem.ElementLineP2(),
    (2, 1): skfem.ElementTriP1(),
    (2, 2): skfem.ElementTriP2(),
    (2, 3): skfem.ElementTriP3(),
    (3, 1): skfem.ElementTetP1(),
    (3, 2): skfem.ElementTetP2(),
}


@cache
def distorted(dim, steps):
    """The unit cube, with inner points jolted and cells in both orientations."""
    mesh, rng = jd.fem.box(*[steps] * dim), np.random.default_rng(0)
    x = np.array(mesh.points)
    x += ((x > 0) & (x < 1)) * rng.uniform(-0.15, 0.15, x.shape) / steps
    return jd.fem.Mesh(x, rng.permuted(mesh.cells, axis=1))


def space_of(dim, degree, steps=None):
    return jd.fem.Space(distorted(dim, steps or {1: 6, 2: 5, 3: 3}[dim]), degree)


def peer_of(space, **options):
    """scikit-fem's basis, and its number for each of our nodes."""
    mesh = space.mesh
    kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[mesh.dim - 1]
    theirs = kind(np.array(mesh.points).T.copy(), mesh.cells.T.copy())
    basis = skfem.Basis(theirs, ELEMENTS[mesh.dim, space.degree], **options)
    distance, order = KDTree(basis.doflocs.T).query(space.nodes)
    assert distance.max() < 1e-12 and len(set(order)) == basis.N
    return basis, order
