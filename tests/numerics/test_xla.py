import numpy as np
import pytest

from jaxdiff._numerics.xla import aligned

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


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_a_large_array_is_copied_to_an_aligned_place(rng, dtype):
    memory = rng.normal(size=2**20 + 64).astype(dtype)
    start = 1 + -memory.ctypes.data % 64 // memory.itemsize
    x = memory[start : start + 2**20].reshape(512, -1)
    found = aligned(x)
    assert x.ctypes.data % 64 and found.ctypes.data % 64 == 0
    assert found.dtype == x.dtype and np.array_equal(found, x)
    assert not np.shares_memory(found, x)
    assert aligned(found) is found
