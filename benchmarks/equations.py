"""The weak form against PySINDy's library, and `fit_equation` against shooting."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pysindy

import jaxdiff as jd

from .accuracy.equations import shooting
from .accuracy.systems import ODES, burgers, field, noisy
from .harness import Row, peak_memory, race, speedup

CUBE = """
import numpy as np, jaxdiff as jd
x = np.arange(128) * 2 * np.pi / 128
t = np.linspace(0, 2, 128)
u = sum(
    np.sin(j * x[:, None, None] + k * x[:, None]) * np.exp(-0.1 * (j * j + k * k) * t)
    for j, k in [(1, 2), (3, -1), (0, 1)]
)
u += 0.2 * u.std() * np.random.default_rng(0).normal(size=u.shape)
def heat(u, D, k):
    return D(u, (0, 0, 1)) - k * (D(u, (2, 0, 0)) + D(u, (0, 2, 0)))
fit = jd.fit_equation(heat, 1.0, u, (x, x, t), periodic=(True, True, False))
assert fit.ok and abs(fit.params - 0.1) < 0.002
"""


def against_pysindy() -> Iterator[Row]:
    """Each side builds the same eight columns and their target, windows included."""
    clean, x, t = field("Burgers")
    u, width = noisy(clean, 0.05, 0), (np.ptp(x) / 5, np.ptp(t) / 5)
    grid = np.stack(np.meshgrid(x, t, indexing="ij"), 2)

    @jax.jit
    def columns(D: jd.WeakForm, u: jax.Array) -> jax.Array:
        terms = [D(u**n, (k, 0)) for n in (1, 2) for k in range(4)] + [D(u, (0, 1))]
        return jnp.stack(terms, 2).reshape(-1, 9)

    def theirs() -> np.ndarray:
        np.random.seed(0)
        library = pysindy.WeakPDELibrary(
            pysindy.CustomLibrary([lambda u: 0 * u]),
            derivative_order=3,
            spatiotemporal_grid=grid,
            include_interaction=False,
            K=441,
            H_xt=np.divide(width, 2),
        )
        powers = np.stack([u, u * u], 2)
        derivatives = np.asarray(library.fit_transform(powers))[:, 2:]
        return np.c_[derivatives, library.convert_u_dot_integral(u[..., None])]

    def whole() -> jax.Array:
        start = np.array([0.3, 0.3])
        return jd.fit_equation(burgers, start, u, (x, t), periodic=(True, False)).params

    ours, fit, peer = race(
        lambda: columns(jd.WeakForm((x, t), width), u), whole, theirs, rounds=5
    )
    # The test functions differ, so what must agree is the equation that they give.
    for table, pair in (np.asarray(ours.result), [5, 2]), (peer.result, [1, 2]):
        found = np.linalg.lstsq(table[:, pair], table[:, -1])[0]
        np.testing.assert_allclose(found, [-0.5, 0.02], 0.1)
    np.testing.assert_allclose(fit.result, [1, 0.02], 0.02)
    yield speedup("`WeakForm`, 441 windows on 256²: PySINDy", 10, ours, peer)
    yield speedup("All of `fit_equation`: PySINDy's columns alone", None, fit, peer)


def against_shooting(name: str) -> Row:
    system = ODES[name]
    clean = system.solve(system.truth, system.first)
    y, start = noisy(clean, 0.05, 0, 0), 1.05 * np.array(system.truth)
    shoot = shooting(system)
    ours, peer = race(
        lambda: jd.fit_equation(system.equation, start, y, system.t).params,
        lambda: shoot(start, y, 0.05 * clean.std(0)),
        rounds=5,
    )
    np.testing.assert_allclose(ours.result, peer.result, 0.05)
    return speedup(f"`fit_equation`, {name}: shooting by diffrax", 10, ours, peer)


def run() -> Iterator[Row]:
    yield from against_pysindy()
    yield from map(against_shooting, ["Lotka-Volterra", "FitzHugh-Nagumo"])
    yield peak_memory("`fit_equation` on 128³, peak memory", 2, CUBE)
