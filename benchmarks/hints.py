"""What each hint of `_numerics/xla.py` buys: a job without it, and with it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiff as jd

from .harness import Job, Row, check_equal, first_call, race, speedup

PLAIN: dict[str, Callable] = {
    "barrier": lambda x: x,
    "scalar_barrier": lambda _: lambda x: x,
    "scalar_loop": lambda function, *args: function(*args),
    "segment_for": lambda *_: None,
    "is_tested_version": lambda: False,
    "prefers_one_by_one": lambda _, width: width == 1,
}
# JAX keeps traces apart that were made under different values of this.
_WITHOUT = jax.make_user_context(None)

rng, KEY = np.random.default_rng(0), jax.random.key(0)
T = np.cumsum(rng.uniform(0.005, 0.015, 10_000))
Y = np.sin(T) + 0.1 * rng.normal(size=len(T))
MANY = rng.normal(size=(1000, 200))
GAPPED = np.where(rng.random(MANY.shape) < 0.05, np.nan, MANY)
FIELD, RTS = jnp.asarray(rng.normal(size=(1000, 1000))), jd.RTS(cutoff=1.0)
GRID, CUBE = (
    jd.Grid((512, 512), (0, 511)),
    jnp.asarray(rng.normal(size=(1000, 10, 300))),
)
SPEEDS = jnp.asarray(rng.uniform(1, 2, GRID.shape))


def _force(t: Any, u: jax.Array, _: None) -> jax.Array:
    return GRID.laplacian(u, jd.Neumann(0.0))


@jax.jit
@jax.grad
def _gradient(speeds: jax.Array) -> jax.Array:
    def force(t: Any, u: jax.Array, speeds: jax.Array) -> jax.Array:
        return speeds * _force(t, u, None)

    return jd.leapfrog(force, speeds, 0, dt=0.4, steps=99, args=speeds).u[-1].var()


def _loss(method: Any, y: Any, t: Any) -> jax.Array:
    return jnp.mean((method(y, t).derivative - np.cos(T[:400])) ** 2)


JOBS: dict[str, Job] = {
    "`RTS`, uneven": lambda: RTS(Y, T).std,
    "`RTS`, a batch with gaps": lambda: RTS(GAPPED, 0.01).std,
    "`RTS`, in chunks": lambda: RTS(CUBE, 0.01).std,
    "`RTS`, long and uneven": lambda: RTS(np.tile(Y, 4), np.r_[0:4e4] ** 1.1 / 300).std,
    "`sample`": lambda: jd.sample(RTS, Y, T, key=KEY, count=200).value,
    "`SlidingPolynomial`": lambda: jd.SlidingPolynomial(width=0.6)(Y, T).value,
    "`Tracker`": lambda: jd.Tracker(cutoff=1.0)(Y, T).value[9:],
    "`tune` with a loss": lambda: jd.tune(RTS, Y[:400], 0.01, loss=_loss).loss,
    "an uneven stencil": partial(jd.FiniteDifference(T[:1000], axis=1), FIELD),
    "`leapfrog`": lambda: jd.leapfrog(_force, FIELD[:512, :512], 0, dt=0.4, steps=99).u,
    "the gradient of `leapfrog`": lambda: _gradient(SPEEDS),
    "`Grid.poisson`, k varying": lambda: (
        GRID.poisson(1.0, jd.Dirichlet(0.0), SPEEDS).value
    ),
}
# A hint, the modules in which it is switched off, and a job that it serves.
CASES = [
    ("scalar_barrier", "", "`RTS`, uneven"),
    ("scalar_loop", "", "`Tracker`"),
    ("segment_for", "", "`RTS`, long and uneven"),
    ("is_tested_version", "traces", "`tune` with a loss"),
    ("prefers_one_by_one", "", "`RTS`, a batch with gaps"),
    ("barrier", "_core.chunks", "`RTS`, in chunks"),
    ("barrier", "markov", "`sample`"),
    ("barrier", "local.windows", "`SlidingPolynomial`"),
    ("barrier", "banded", "`leapfrog`"),
    ("barrier", "banded", "the gradient of `leapfrog`"),
    ("barrier", "grid.multigrid", "`Grid.poisson`, k varying"),
    ("barrier", "_operators.windows", "an uneven stencil"),
]


def without(hint: str, where: str, job: Job) -> Job:
    """The job, traced with the plain form of the hint in those modules."""
    names = (x for x in sys.modules if x.startswith("jaxdiff.") and x.endswith(where))
    users = [sys.modules[x] for x in names if hasattr(sys.modules[x], hint)]
    assert users, (hint, where)

    def plain() -> Any:
        with ExitStack() as stack, _WITHOUT((hint, where)):
            for module in users:
                # This is timed too, so it must be quicker than `mock.patch`.
                stack.callback(setattr, module, hint, getattr(module, hint))
                setattr(module, hint, PLAIN[hint])
            return job()

    return plain


def run() -> Iterator[Row]:
    for hint, where, name in CASES:
        job = JOBS[name]
        hinted, plain = race(job, without(hint, where, job), rounds=3, turn=0.1)
        check_equal(hinted.result, plain.result, 1e-5)
        place = f" in `{where}`" if where else ""
        yield speedup(f"`{hint}`{place}: {name}", 1.2, hinted, plain)
    job = partial(jax.grad(lambda y: RTS(y, T).derivative.sum()), Y)
    plain = without("is_tested_version", "xla", job)
    times = [first_call(x) for x in (job, job, plain)]
    yield speedup("`traced_late`: the first gradient of `RTS`", 1.2, *times[1:])
