import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff._numerics.clamp import clamp


def test_it_clips_as_numpy_does_and_halves_the_slope_at_a_tie():
    x = np.array([-np.inf, -2, -1, 0.3, 3, 4, np.inf, np.nan])
    value, slope = jax.jvp(lambda x: clamp(x, -1, 3), (x,), (np.ones(8),))
    np.testing.assert_array_equal(value, np.clip(x, -1, 3))
    np.testing.assert_array_equal(slope[:-1], [0, 0, 0.5, 1, 0.5, 0, 0])
    assert jax.grad(clamp)(2.0, -jnp.inf, jnp.inf) == 1


def test_its_derivative_never_compares_an_operand_with_the_result():
    """That comparison fails wherever XLA rounds two copies of the operand apart."""
    traced = jax.make_jaxpr(jax.grad(clamp))(0.5, 0.0, 1.0)
    assert " eq " not in str(traced) and " gt " in str(traced)
