import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdiff import autodiff

from .helpers import assert_close


@pytest.mark.parametrize("deriv", [0, 1, 2, 7])
def test_higher_derivatives_at_an_array_of_points(deriv):
    x = np.arange(6).reshape(2, 3)
    result = autodiff.derivative(lambda x: jnp.sin(2 * x), deriv)(x)
    assert_close(result, 2**deriv * np.sin(2 * x + deriv * np.pi / 2))


def test_values_may_be_vectors_constants_or_complex():
    assert_close(
        autodiff.derivative(lambda x: x ** jnp.array([1.0, 2.0]))([3, 4]),
        [[1, 6], [1, 8]],
    )
    assert autodiff.derivative(lambda x: 5)(1) == 0
    assert_close(autodiff.derivative(jnp.exp, 2)(1j), np.exp(1j))
    assert autodiff.derivative(jnp.exp)(np.float32(1)).dtype == jnp.float32


def test_vector_calculus_at_many_points(rng):
    points = rng.normal(size=(4, 5, 3))
    x, y, z = np.moveaxis(points, -1, 0)

    def scalar(p):
        return p[0] ** 2 * p[1] + jnp.sin(p[2])

    def field(p):
        return [p[0] * p[1], p[1] * p[2] ** 2, p[0] ** 3]

    assert_close(
        autodiff.gradient(scalar)(points), np.stack([2 * x * y, x**2, np.cos(z)], -1)
    )
    assert_close(autodiff.laplacian(scalar)(points), 2 * y - np.sin(z))
    assert_close(autodiff.divergence(field)(points), y + z**2)
    assert_close(
        autodiff.curl(field)(points), np.stack([-2 * y * z, -3 * x**2, -x], -1)
    )
    assert_close(autodiff.curl(autodiff.gradient(scalar))(points), 0)
    assert_close(autodiff.curl(lambda p: jnp.array([-p[1], p[0]]))([1, 2]), 2)
    assert_close(autodiff.gradient(lambda p: p @ p)(np.arange(9)), 2 * np.arange(9))


def test_it_is_differentiable_in_a_networks_weights():
    layer = eqx.nn.Linear(2, "scalar", key=jax.random.key(0))
    grads = jax.grad(lambda f: jnp.sum(autodiff.gradient(f)(np.ones((5, 2))) ** 2))(
        layer
    )
    assert_close(grads.weight, 10 * layer.weight)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: autodiff.derivative(np.ones(3)), TypeError, "For samples"),
        (lambda: autodiff.derivative(jnp.sin, 100), ValueError, "deriv must be from 0"),
        (lambda: autodiff.gradient(jnp.sin)(1.0), ValueError, "last axis"),
        (lambda: autodiff.divergence(jnp.sum)([1, 2]), ValueError, "one component"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
