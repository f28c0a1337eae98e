"""Keeping the size of a gross outlier out of the arithmetic.

Once a residual is on the linear part of its loss, moving the sample further away does
not change the solution. It would only cost the other samples their digits.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .problem import AbstractProblem, Face

Problem = TypeVar("Problem", bound=AbstractProblem)


def solve_pulled_in(
    solve: Callable[[Problem], Face], problem: Problem
) -> tuple[Problem, Face]:
    """A problem with the same solution and no enormous sample, and its face."""
    frozen, dtype = lax.stop_gradient(problem), problem.compliance.dtype
    widening = float(jnp.finfo(dtype).eps) ** -0.25

    def crowded(reach: Array) -> Array:
        sides = frozen.within(reach)[1]
        return 4 * jnp.count_nonzero(sides) > frozen.n_samples

    def attempt(state: tuple) -> tuple:
        reach = state[0] * widening
        near, sides = frozen.within(reach)
        face = solve(near)
        # A sample that the fit comes close to was no outlier.
        reached = jnp.any((sides != 0) & (sides * face.excess < 1))
        return reach, reached, face

    first = jnp.array(100 * widening, dtype)
    first = lax.while_loop(crowded, lambda reach: reach * widening, first)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, frozen))
    start = first / widening, jnp.asarray(True), blank
    reach, _, face = lax.while_loop(lambda state: state[1], attempt, start)
    return problem.within(reach)[0], face
