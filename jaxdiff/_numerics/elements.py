"""Stretches of a linear Gaussian chain, which join in any grouping.

An element describes some consecutive samples as a function of the state x before them:
the Gaussian p(last state | x, samples), and the likelihood p(samples | x). Two
neighbours join by conditioning the first's last state on the second's likelihood, and
moving it through the second's Gaussian. That is associative.

References:
    Särkkä and García-Fernández (2021), arXiv:1905.13002.
    Yaghoobi, Corenflos, Hassan and Särkkä (2022), arXiv:2207.00426, for the square-root
    form.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .roots import product, triangular
from .update import measurement_update


class Element(NamedTuple):
    """Some consecutive samples, as a function of the state `x` that precedes them.

    Attributes:
        affine: Given the samples, their last state has the mean `affine [x, 1]`,
        root: and this root.
        evidence: Their log likelihood is `−½ |evidence [x, 1]|²`, plus a constant.
    """

    affine: Float[Array, "n n+1"]
    root: Float[Array, "n n"]
    evidence: Float[Array, "n+1 n+1"]


def _compose(outer: Array, inner: Array) -> Array:
    return product(outer[:, :-1], inner).at[:, -1].add(outer[:, -1])


def condition(
    affine: Array, root: Array, misfit: Array, chol_R: Array, present: Array
) -> tuple[Element, Array]:
    """Learn that `misfit [state, 1]` is noise. The element is not yet compressed."""
    update = measurement_update(product(misfit[:, :-1], root), chol_R, present)
    evidence = product(update.whiten, _compose(misfit, affine))
    affine -= product(product(root, update.cross_cov), evidence)
    return Element(
        affine, product(root, update.posterior_root), evidence
    ), update.log_normaliser


def given(element: Element, evidence: Array) -> Element:
    noise = jnp.eye(len(evidence), dtype=evidence.dtype)
    return condition(*element[:2], evidence, noise, jnp.ones(len(noise), bool))[0]


def join(first: Element, second: Element) -> Element:
    informed = given(first, second.evidence)
    moved = product(second.affine[:, :-1], informed.root)
    return Element(
        _compose(second.affine, informed.affine),
        triangular(jnp.hstack([moved, second.root])),
        triangular(jnp.vstack([first.evidence, informed.evidence]).T).T,
    )


def no_samples(size: int, dtype: jnp.dtype) -> Element:
    blank = jnp.zeros((size + 1, size + 1), dtype)
    return Element(jnp.eye(size, size + 1, dtype=dtype), blank[1:, 1:], blank)
