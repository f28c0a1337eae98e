"""Poisson's equation with a variable coefficient, against scikit-fem."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from scipy.spatial import KDTree
from skfem.helpers import dot

import jaxdiff as jd

from .harness import Row, check_equal, cost, peak_memory, race, speedup


def coefficient(x: np.ndarray) -> np.ndarray:
    return 1 + x[0] * x[1]


@skfem.BilinearForm
def stiffness(u: Any, v: Any, w: Any) -> Any:
    return coefficient(w.x) * dot(u.grad, v.grad)


def against_peer(degree: int) -> Iterator[Row]:
    """Each side has its space or basis ready, but jaxdiff maps every cell afresh."""
    mesh = jd.fem.box(316 // degree, 316 // degree)
    space = jd.fem.Space(mesh, degree)
    theirs = skfem.MeshTri(np.array(mesh.points).T.copy(), mesh.cells.T.copy())
    basis = skfem.Basis(theirs, getattr(skfem, f"ElementTriP{degree}")())
    order, pinned = KDTree(basis.doflocs.T).query(space.nodes)[1], basis.get_dofs()
    u = np.random.default_rng(0).normal(size=basis.N)

    ours, peer = race(
        lambda: space.stiffness(coefficient),
        lambda: stiffness.assemble(basis),
        rounds=4,
    )
    check_equal(ours.result.mv(u[order]), (peer.result @ u)[order], 1e-12)
    yield speedup(f"Assembly, degree {degree}: scikit-fem", 5, ours, peer)

    def direct() -> np.ndarray:
        load = skfem.LinearForm(lambda v, _: v).assemble(basis)
        return skfem.solve(*skfem.condense(stiffness.assemble(basis), load, D=pinned))

    ours, peer = race(lambda: jd.fem.poisson(space, 1.0, coefficient), direct, rounds=4)
    check_equal(ours.result.value, peer.result[order], 1e-9)
    yield speedup(f"Assembly and solve, degree {degree}: scikit-fem", 1.5, ours, peer)


def against_itself() -> Iterator[Row]:
    def energy(k: jax.Array, space: jd.fem.Space) -> jax.Array:
        return jnp.sum(jd.fem.poisson(space, 1.0, k).value ** 2)

    small, large = (jd.fem.Space(jd.fem.box(n, n)) for n in (316, 999))
    k = coefficient(small.nodes.T)
    forward, backward = jax.jit(energy), jax.jit(jax.grad(energy, (0, 1)))
    ours, base = race(lambda: backward(k, small), lambda: forward(k, small), rounds=4)
    check_equal(ours.result[0] @ k, -2 * base.result)
    yield cost("Gradient in coefficient and points: forward", 2.5, ours, base)

    times = race(
        lambda: jd.fem.poisson(large, 1.0, coefficient),
        lambda: jd.fem.poisson(small, 1.0, coefficient),
        rounds=2,
    )
    check_equal(*(x.result.value.max() for x in times), 1e-4)
    yield cost("1,000,000 unknowns: 100,000", 30, *times)


def run() -> Iterator[Row]:
    for degree in (1, 2):
        yield from against_peer(degree)
    yield from against_itself()
    script = """
import jax, jaxdiff as jd
jax.config.update("jax_enable_x64", True)
space = jd.fem.Space(jd.fem.box(999, 999))
assert jd.fem.poisson(space, 1.0, lambda x: 1 + x[0] * x[1]).ok
"""
    yield peak_memory("1,000,000 unknowns, peak memory", 4, script)
