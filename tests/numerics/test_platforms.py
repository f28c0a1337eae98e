"""The form that is traced only for accelerators, under transforms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd
from jaxdiff._numerics.platforms import _deferred

from ..helpers import assert_close

LONG = np.sin(np.arange(300) / 9)


@pytest.mark.parametrize("argnums", [0, 1, 2, (0, 2), (1, 2)])
def test_derivatives_in_some_arguments_reach_the_right_ones(argnums):
    def direct(a, b, c):
        return [a * jnp.sin(b) * c**3]

    def deferred(*args):
        return _deferred(direct, direct, *args)

    found, expected = (
        jax.jit(jax.hessian(f, argnums))(0.5, 1.5, 2.0) for f in (deferred, direct)
    )
    assert_close(jax.tree.leaves(found), jax.tree.leaves(expected))


def test_a_gradient_does_not_trace_the_deferred_form():
    def twin(x):
        return [jnp.sin(x), x > 0]

    def unwanted(x):
        raise AssertionError("It was traced.")

    gradient = jax.grad(lambda x: _deferred(unwanted, twin, x)[0])
    assert jax.eval_shape(jax.vmap(gradient), LONG).shape == LONG.shape


@pytest.mark.parametrize("name", ["Q", "R", "m0"])
def test_a_long_series_has_a_gradient_in_one_matrix_of_its_model(driven, name):
    model = dataclasses.replace(driven[0], B=None)

    def loss(matrix):
        changed = dataclasses.replace(model, **{name: matrix})
        return jd.Kalman(changed).filter(np.c_[LONG, LONG]).log_likelihood

    matrix = getattr(model, name)
    assert jax.eval_shape(jax.grad(loss), matrix).shape == matrix.shape
