import pytest

from ..helpers import run_python


@pytest.mark.slow
def test_the_hints_survive_constants_and_transforms_when_optimised():
    # A misplaced hint aborts the process, so this runs in one of its own.
    script = """
import jax, jax.numpy as jnp, numpy as np, jaxdiff as jd
t = np.arange(30.0)
method, y = jd.RTS(2, cutoff=0.1), jnp.asarray(t**2)
print(jax.jit(lambda: method(y, t).derivative[5])())
print(jax.jit(jax.grad(lambda a: method(a * y, t).derivative[5]))(1.0))
print(jax.jit(jax.vmap(lambda c: jd.RTS(cutoff=c)(y, t).derivative[5]))(jnp.ones(2))[1])
print(jax.jit(lambda: jd.TotalVariation(2, gamma=1)(y, t).derivative[5])())
"""
    slopes = list(map(float, run_python("-c", script, optimised=True).split()))
    assert len(slopes) == 4 and all(abs(slope - 10) < 1e-3 for slope in slopes)
