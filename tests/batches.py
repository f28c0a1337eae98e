"""Every kind of call as a job on a batch, and the ways to spread one over devices.

Devices are set when JAX starts, so `test_sharding.py` runs this in a new process. For
each job named, it prints by how much each way differs from the result on one device.
"""

import json
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiff as jd

from .methods import ESTIMATORS, OPERATORS, SMOOTHERS

COUNT = 8
T = np.arange(60) * 0.03
EYE = np.eye(2)
SQUARE, RING = jd.Grid((20, 20)), jd.Grid((8, 8), periodic=True)
WALLS = jd.Dirichlet(0.0)


def samples(*shape):
    wave = np.sin(5 * 0.03 * np.arange(shape[-1]))
    noise = np.random.default_rng(0).normal(size=(COUNT, *shape))
    return np.float32(wave + 0.05 * noise)


def smoother(make):
    return lambda y: make()(y, 0.03, axis=1).derivative, (60,)


def each(function, *shape):
    return jax.vmap(function), shape


def estimator(make, name):
    model = jd.LinearModel(EYE, EYE, EYE, EYE, [0, 0], EYE, [0, 1])
    return each(lambda y: getattr(make(model), name)(y, np.zeros((9, 1))).mean, 9, 2)


def operator(make):
    return lambda u: make(0, 1, 1)(u), (40,)


def wave(u):
    def acceleration(t, u, _):
        return SQUARE.laplacian(u, WALLS) * speed**2

    speed = 1 + u[0, 0] / 9  # The function closes over a member of the batch.
    return jd.leapfrog(acceleration, u, 0.0, dt=0.01, steps=9).u


def burgers(u):
    def advection(t, u, _):
        return -u * jd.Fourier(6.0)(u)

    return jd.etdrk(jd.Fourier(6.0, 2), advection, u, dt=0.01, steps=9).u


def ragged(y):
    t = jnp.where(np.arange(60)[None] < 50, np.float32(T[None]) + y / 200, np.nan)
    return jd.RTS(cutoff=2.0)(y + 0 * t, t, axis=1).derivative


def peaks(y):
    draws = jd.sample(jd.RTS(1, cutoff=2.0), y, T, key=jax.random.key(0), count=3)
    return draws.peak().height


def bounded(bounds, y):
    return jd.RTS(1, cutoff=2.0)(y, T, axis=1, bounds=bounds).derivative


def paths(y):
    walk = jd.LinearModel(A=1, C=1, Q=0.1, R=0.1, m0=0, P0=1)
    return jd.Kalman(walk).sample(y, key=jax.random.key(0), count=3)


def live(y):
    tracker = jd.Tracker(cutoff=2.0, lag=1)
    state = tracker.start()
    for k in range(5):
        state, now = tracker.step(state, y[k], 0.03)
    return now.derivative


def relaxing(y, D, rate):
    return D(y, 2) + rate * D(y, 0)


def fused(y):
    speed = jd.Readings(5 * np.cos(5 * np.float32(T)), T + 0.01, deriv=1, bias=True)
    return jd.fuse([jd.Readings(y, T), speed]).derivative


def spin(method, y):
    q = jnp.stack([jnp.cos(y), jnp.sin(y), y * y / 4, 0 * y], 1)
    return jd.angular_velocity(q, T, scalar_first=True, method=method).derivative


def scattered(z):
    points = np.c_[T, np.sin(300 * T)]
    return jd.smooth_points(z, points, inducing=16).derivative((1, 0))


def conduction(k):
    space = jd.fem.Space(jd.fem.box(4, 4), 1)
    return jd.fem.poisson(space, source=1.0, coefficient=2 + k[0], dirichlet=0.0).value


def fitted(y):
    model = jd.LinearModel(A=1, C=1, Q=0.1, R=0.1, m0=0, P0=1)
    return jd.fit_model(model, y, free=("Q",)).model.Q


# Each job is a function of a batch along axis 0, and the shape of one member.
JOBS = (
    {name: smoother(make) for name, make in SMOOTHERS.items()}
    | {name: estimator(*row) for name, row in ESTIMATORS.items()}
    | {name: operator(row[1]) for name, row in OPERATORS.items()}
    | {
        "Tracker": smoother(lambda: jd.Tracker(1, cutoff=2.0, lag=2)),
        "Tracker.step": each(live, 5),
        "vmap": each(
            lambda y: jd.RTS(cutoff=2.0)(y, np.float32(T) + y / 200).derivative, 60
        ),
        "long": (lambda y: jd.RTS(cutoff=2.0)(y, 0.03, axis=1).derivative, (300,)),
        "angles": (lambda y: jd.RTS(cutoff=2.0)(y, T, axis=1, period=1).value, (60,)),
        "at": (lambda y: jd.RTS(cutoff=2.0)(y, T, axis=1, at=T[:3] / 2).value, (60,)),
        "sample": each(peaks, 60),
        "bounds": (partial(bounded, {1: (-3, None)}), (60,)),
        "Kalman.sample": each(paths, 9),
        "padded": (ragged, (60,)),
        "trainable": smoother(lambda: jd.trainable(jd.RTS(cutoff=2.0))),
        "tune": each(lambda y: jd.tune(jd.RTS(cutoff=2.0), y, T).method.cutoff, 60),
        "fit_model": each(fitted, 60),
        "FieldSmoother": each(lambda u: jd.FieldSmoother(0.1)(u).std((1, 0)), 9, 20),
        "smooth_field": each(lambda u: jd.smooth_field(u).derivative((0, 1)), 9, 20),
        "smooth_points": each(scattered, 60),
        "WeakForm": each(lambda y: jd.WeakForm(T, 0.8)(y, 1), 60),
        "fit_equation": each(lambda y: jd.fit_equation(relaxing, 1.0, y, T).params, 60),
        "fuse": each(fused, 60),
        "angular_velocity": each(partial(spin, None), 60),
        "angular_velocity(RTS)": each(lambda y: spin(jd.RTS(1, cutoff=2.0), y), 60),
        "poisson": each(lambda f: SQUARE.poisson(f, WALLS).value, 20, 20),
        "multigrid": each(lambda k: SQUARE.poisson(1.0, WALLS, 2 + k).value, 20, 20),
        "advect": each(lambda u: SQUARE.advect(u, (u, 1.0), WALLS), 20, 20),
        "project": each(RING.project, 2, 8, 8),
        "leapfrog": each(wave, 20, 20),
        "etdrk": each(burgers, 16),
        "fem": each(conduction, 1),
        "autodiff": each(jd.autodiff.derivative(jnp.sin, deriv=2), 3),
        "metrics": (lambda y: jd.metrics.rmse(y, y**2, axis=1), (60,)),
    }
)


def on_mesh(kind, job, y):
    """The batch stays where it is, and the result is sharded like it."""
    mesh = jax.make_mesh((jax.device_count(),), ("s",), (kind,))
    y = jax.device_put(y, jax.NamedSharding(mesh, jax.P("s")))
    compiled = jax.jit(job).lower(y).compile()
    gathers = [x for x in compiled.as_text().splitlines() if " all-gather" in x]
    # JAX 0.10 gathers the batch of every FFT on a CPU.
    old = jax.__version_info__ < (0, 11)
    assert all(old and '/fft"' in line for line in gathers), gathers
    result = compiled(y)
    assert result.sharding.is_equivalent_to(y.sharding, result.ndim)
    return result


def in_shard_map(job, y):
    """The mesh has a second axis, along which nothing may come to vary."""
    mesh = jax.make_mesh((jax.device_count(), 1), ("s", "other"))
    y = jax.device_put(y, jax.NamedSharding(mesh, jax.P("s")))
    return jax.jit(jax.shard_map(job, mesh=mesh, out_specs=jax.P("s")))(y)


def with_symbolic_batch(job, y):
    shape = (*jax.export.symbolic_shape("b"), *y.shape[1:])
    exported = jax.export.export(jax.jit(job))(jax.ShapeDtypeStruct(shape, y.dtype))
    return exported.call(y)


def plainly(job, y):
    """Outside `jit`, with the mesh as JAX's context."""
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("s",))):
        result = job(jax.device_put(y, jax.P("s")))
        assert jax.typeof(result).sharding.spec[0] == "s"
        return result


def on_last_device(job, y):
    result = job(jax.device_put(y, jax.devices()[-1]))
    assert result.devices() == {jax.devices()[-1]}
    return result


def hunting_nans(job, y):
    with jax.debug_nans(True):
        return job(y)


WAYS = {
    "automatic": partial(on_mesh, jax.sharding.AxisType.Auto),
    "explicit": partial(on_mesh, jax.sharding.AxisType.Explicit),
    "shard_map": in_shard_map,
    "symbolic": with_symbolic_batch,
    "plain": plainly,
    "device": on_last_device,
    "debug_nans": hunting_nans,
}


def errors(name, ways):
    """A name that ends in a prime stands for the job's gradient."""
    job, shape = JOBS[name.rstrip("'")]
    if name.endswith("'"):
        job = jax.grad(lambda y, job=job: jnp.nansum(jnp.sin(job(y))))
    y = samples(*shape)
    # The meshes come first, so that what is cached on first use is made inside them.
    found = {way: np.asarray(WAYS[way](job, y)) for way in ways}
    expected = np.asarray(jax.jit(job)(y))
    assert all((np.isnan(x) == np.isnan(expected)).all() for x in found.values())
    size = np.nanmax(abs(expected))
    return {way: float(np.nanmax(abs(x - expected)) / size) for way, x in found.items()}


if __name__ == "__main__":
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
    ways, *names = sys.argv[1:]
    print(json.dumps({name: errors(name, ways.split(",")) for name in names}))
