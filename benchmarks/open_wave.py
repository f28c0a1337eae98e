"""A wave on 512×512 nodes with a sponge and receivers, in float32, against Devito."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiff as jd

from .harness import Row, check_equal, cost, peak_memory, race, speedup

N, STEPS, DT = 512, 1000, 0.4
RECEIVERS = np.arange(100, 400, 20), np.full(15, 120)
X = np.arange(N, dtype=np.float32)
START = np.exp(-((X[:, None] - 256) ** 2 + (X - 256) ** 2) / 50)
SPEED_SQUARED = 1 + np.sin(X[:, None] / 50 + X / 80) / 5
GRID = jd.Grid((N, N), (0, N - 1))
SPONGE = GRID.sponge(60, 1).astype(np.float32)


def _acceleration(t: jax.Array, u: jax.Array, c2: jax.Array) -> jax.Array:
    return c2 * GRID.laplacian(u, jd.Neumann(0.0))


def _receivers(t: jax.Array, u: jax.Array, _: jax.Array) -> jax.Array:
    return u[RECEIVERS]


@jax.jit
def heard(c2: jax.Array) -> jax.Array:
    options = {"damping": SPONGE, "observe": _receivers, "args": c2}
    return jd.leapfrog(_acceleration, START, 0, dt=DT, steps=STEPS, **options).observed


gradient = jax.jit(jax.grad(lambda c2: jnp.sum(heard(c2) ** 2)))


def by_devito() -> object:
    import devito  # It compiles C, and is slow to import.

    devito.configuration["language"], devito.configuration["log-level"] = (
        "openmp",
        "ERROR",
    )
    grid = devito.Grid((N, N), extent=(N - 1, N - 1), dtype=np.float32)
    u = devito.TimeFunction(name="u", grid=grid, time_order=2, space_order=2)
    c2, damping = (
        devito.Function(name=name, grid=grid, space_order=2)
        for name in ("c2", "damping")
    )
    c2.data[:], damping.data[:] = SPEED_SQUARED, np.asarray(SPONGE)
    receivers = devito.SparseTimeFunction(
        name="r",
        grid=grid,
        npoint=15,
        nt=STEPS + 1,
        # Exactly on a node, Devito's rounding can read the one before it.
        coordinates=np.transpose(RECEIVERS) + 1e-3,
    )
    update = devito.solve(u.dt2 + damping * u.dtc - c2 * u.laplace, u.forward)
    operator = devito.Operator([devito.Eq(u.forward, update), receivers.interpolate(u)])
    before = START + DT**2 / 2 * np.asarray(_acceleration(0, START, SPEED_SQUARED))

    def job() -> np.ndarray:
        u.data[0], u.data[2] = START, before
        operator.apply(time_m=0, time_M=STEPS, dt=DT)
        return np.array(receivers.data)

    return job


def run() -> Iterator[Row]:
    c2 = jnp.asarray(SPEED_SQUARED)
    ours, theirs, backward = race(
        partial(heard, c2), by_devito(), partial(gradient, c2), rounds=2
    )
    check_equal(ours.result, theirs.result, 1e-2)
    yield speedup("Wave with a sponge, 512², 1,000 steps: Devito", 0.8, ours, theirs)
    yield cost("Its gradient in the speeds: forward", 6, backward, ours)
    script = """
from benchmarks import open_wave
open_wave.gradient(open_wave.SPEED_SQUARED).block_until_ready()
"""
    yield peak_memory("That gradient, peak memory", 1, script)
