"""Smoothers that differ only in whole numbers, compiled once for them all."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.series import Series
from .base import AbstractSmoother, Fit


def limit_of(method: AbstractSmoother, knob: str) -> int:
    """The value of a discrete setting, or its greatest if a `Member` is tracing it."""
    return getattr(getattr(method, "_widest", method), knob)


class Member(AbstractSmoother):
    """A smoother with the settings that its class lists in `_knobs` held as leaves.

    Attributes:
        widest: Has its continuous settings, and the family's greatest discrete ones.
    """

    widest: AbstractSmoother
    knobs: dict[str, Float[Array, ""]]

    @property
    def _turned(self) -> Any:
        # It is never flattened, so its static fields may hold traced values.
        method = copy.copy(self.widest)
        values = {name: x.astype(jnp.int32) for name, x in self.knobs.items()}
        for name, value in (values | {"_widest": self.widest}).items():
            object.__setattr__(method, name, value)
        return method

    def __getattr__(self, name: str) -> Any:
        """A user's loss may read the settings."""
        if name.startswith("_") or name in ("widest", "knobs"):
            raise AttributeError(name)
        return self.knobs[name] if name in self.knobs else getattr(self.widest, name)

    @property
    def _is_linear(self) -> bool:
        return self.widest._is_linear

    @property
    def _is_robust(self) -> bool:
        return self.widest._is_robust

    @property
    def _fewest_samples(self) -> int:
        return self.widest._fewest_samples

    @property
    def _highest_deriv(self) -> int:
        return self.widest._highest_deriv

    def _has_enough(self, series: Series) -> Array:
        return series.n_distinct >= self._turned._fewest_samples

    def _ranges(self, series: Series) -> dict[str, tuple[Array, Array]]:
        return self.widest._ranges(series)

    def _fit(self, series: Series, deriv: int) -> Fit:
        return type(self.widest)._fit(self._turned, series, deriv)


def families(candidates: Sequence[AbstractSmoother], length: int) -> list[list[int]]:
    """The candidates' indices, grouped by those that can share their compiled code."""
    groups: dict[Any, list[int]] = {}
    for index, c in enumerate(candidates):
        static = (f.name for f in dataclasses.fields(c) if f.metadata.get("static"))
        kind = type(c), *(getattr(c, x) for x in static if x not in c._knobs)
        shares = c._knobs and c._suits(length) and c._fewest_samples <= length
        groups.setdefault(kind if shares else index, []).append(index)
    return list(groups.values())


def stacked(members: Sequence[AbstractSmoother]) -> Member:
    """With a leading axis on every leaf, to be mapped over."""
    knobs = {name: [getattr(x, name) for x in members] for name in members[0]._knobs}
    widest = copy.copy(members[0])
    for name, values in knobs.items():
        object.__setattr__(widest, name, max(values))
    leaves = [jnp.stack(x) for x in zip(*map(jax.tree.leaves, members), strict=True)]
    return Member(
        jax.tree.unflatten(jax.tree.structure(widest), leaves),
        {name: jnp.array(values, leaves[0].dtype) for name, values in knobs.items()},
    )


def with_settings(method: AbstractSmoother, member: Member) -> AbstractSmoother:
    return jax.tree.unflatten(
        jax.tree.structure(method), jax.tree.leaves(member.widest)
    )
