import ast
import graphlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd

from .helpers import ROOT, assert_close, run_python

# A module may import from its own layer and those before it.
LAYERS = [
    "_numerics",
    "_core",
    "_convex",
    "_operators",
    "_simulate",
    "autodiff",
    "fem",
    "_smoothers",
    "_kalman",
    "_inference",
    "_equations",
    "_tuning",
    "diagnostics",
    "metrics",
    "_sensors",
    "signals",
    "_interop",
    "plot",
]


def test_importing_changes_no_setting_starts_no_backend_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxdiff
assert before == {name: jax.config.values[name] for name in before}
jax.config.update("jax_num_cpu_devices", 3)
extras = {"pandas", "xarray", "matplotlib", "skfem", "diffrax", "optax", "lineax"}
print(jax.device_count(), *(extras & set(sys.modules)))
"""
    assert run_python("-c", script).strip() == "3"


def test_imports_point_downward():
    package = ROOT / "jaxdiff"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if parts != ("__init__",) and getattr(node, "level", 0) == len(parts):
                names = [node.module] if node.module else [x.name for x in node.names]
                for name in names:
                    layer = name.split(".")[0]
                    assert LAYERS.index(layer) < LAYERS.index(parts[0]), path


def test_no_module_imports_itself_through_others():
    graph = {}
    for path in (ROOT / "jaxdiff").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        graph[parts] = {
            (*parts[: -node.level], *name.split("."))
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if getattr(node, "level", 0)
            for name in ([node.module] if node.module else [x.name for x in node.names])
        }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_concrete_jax_arrays_may_be_closed_over_inside_jit():
    x, one = jnp.arange(8.0), jnp.ones(())
    dates = np.arange(8).astype("datetime64[s]")
    smoother, length, ends = jd.RTS(1, cutoff=one), 8 * one, jnp.array([0.0, 2.0])

    def falling(t, u, _):
        return 0 * u

    @jax.jit
    def slopes():
        return (
            smoother(x, dates).derivative,
            jd.Mixture([jd.RTS(1, cutoff=one)], [one])(x, x, weights=x).derivative,
            jd.FiniteDifference(one)(x),
            jd.FiniteDifference(x, boundary="periodic", length=length)(x)[1:-1],
            jd.Fourier(length, 0, points=x)(jnp.ones(8)),
            jd.Chebyshev(ends).evaluate(jd.chebyshev_nodes(4, ends), one),
            jd.leapfrog(falling, one, one, dt=one, steps=2, t0=one).v,
        )

    assert_close(slopes(), (1,) * 7)


def test_a_users_function_keeps_its_strictness_and_runs_at_full_precision():
    def square(t, u, _):
        return u @ u

    def run(acceleration, u):
        return jd.leapfrog(acceleration, u, 0.0, dt=0.1, steps=1).u

    for job in partial(run, square), jd.autodiff.gradient(lambda x: x @ x):
        text = jax.jit(job).lower(np.eye(2)).as_text()
        assert "HIGHEST" in text and "[DEFAULT, DEFAULT]" not in text
    with pytest.raises(ValueError, match="rank_promotion"):
        run(lambda t, u, _: u * u[0], np.eye(2))
