"""The distinct times of a series, and piecewise polynomials on them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.samples import Pattern
from .._core.series import Series, since_observed
from .._core.status import Status
from .._numerics import loops
from .._numerics.conventions import conventional
from .._numerics.platforms import by_platform
from .._numerics.recurrence import shift


def rank(kept: Bool[Array, " n"], leading: bool | None = False) -> Int[Array, " n"]:
    """How many entries are kept up to each, less one. `leading` ones come first."""
    if leading:
        return jnp.minimum(jnp.arange(len(kept)), jnp.sum(kept) - 1)
    return jnp.cumsum(kept) - 1


def packed(
    x: Array, kept: Bool[Array, " n"], fill: float = 0, leading: bool | None = False
) -> Array:
    """The entries kept, in order at the front, and `fill` after them."""
    if leading:
        return jnp.where(kept, x, fill)
    places = jnp.where(kept, rank(kept), len(x))
    return jnp.full_like(x, fill).at[places].set(x, mode="drop")


@conventional
def places(chosen: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """The indices of the chosen, then `n`; and the rank of the last chosen so far."""
    return by_platform(len(chosen), _places_in_turn, _places_at_once, chosen)


def _places_at_once(chosen: Array) -> tuple[Array, Array]:
    n, rank = len(chosen), jnp.cumsum(chosen, dtype=jnp.int32) - 1
    found = jnp.full(n, n, jnp.int32).at[jnp.where(chosen, rank, n)]
    return found.set(lax.iota(jnp.int32, n), mode="drop"), jnp.maximum(rank, 0)


def _places_in_turn(chosen: Array) -> tuple[Array, Array]:
    n = len(chosen)

    def advance(state: tuple, now: tuple) -> tuple:
        found, count = state
        found = lax.dynamic_update_index_in_dim(
            found, jnp.where(now[0], now[1], n), count, 0
        )
        return (found, count + now[0]), count + now[0] - 1

    start = jnp.full(n, n, jnp.int32), jnp.int32(0)
    rank: Array
    (found, _), rank = loops.scan(advance, start, (chosen, lax.iota(jnp.int32, n)))
    return found, jnp.maximum(rank, 0)


def around(x: Array, count: Array, half: int) -> list[Array]:
    """Each of the first `count` entries and its neighbours, mirrored at the ends."""
    index, last = jnp.arange(-half, len(x) + half), jnp.maximum(count - 1, 0)
    wide = x[jnp.maximum(last - abs(last - abs(index)), 0)]
    return [wide[k : k + len(x)] for k in range(2 * half + 1)]


def resolution(series: Series) -> Array:
    """The status of a fit whose windows measure time straight across the gaps."""
    blur = series.longest_gap * jnp.finfo(series.steps.dtype).eps
    return jnp.where(blur < 1e-2 * series.spacing, Status.ok, Status.not_converged)


class Knots(NamedTuple):
    """The times at which some samples lie, each counted once.

    Attributes:
        first: Whether a sample is the first of those at its knot.
        place: The knot at or before each sample, or else the first knot.
        offset: From that knot to the sample.
        gaps: From each knot to the next, and ones after the last.
        total: The number of knots.
        pattern: If it is regular, every sample but the padding has a knot of its own.
    """

    first: Bool[Array, " n"]
    place: Int[Array, " n"]
    offset: Float[Array, " n"]
    gaps: Float[Array, " n"]
    total: Int[Array, ""]
    pattern: Pattern

    @classmethod
    def of(cls, series: Series, unit: Array, chosen: Bool[Array, " n"]) -> "Knots":
        """With time in this `unit`. All observed samples must be among the `chosen`."""
        steps = series.steps * (1 / unit)
        if series.pattern.regular:
            first, total = series.inside, jnp.asarray(series.length)
            place = jnp.minimum(jnp.arange(len(first)), total - 1)
            gaps = jnp.where(place < total - 1, series.spacing * (1 / unit), 1)
            return cls(first, place, jnp.zeros_like(gaps), gaps, total, series.pattern)
        seen = jnp.cumsum(chosen)
        since = jnp.pad(since_observed(steps, chosen), (1, 0))
        until = jnp.pad(since_observed(steps[::-1], chosen[::-1]), (1, 0))[::-1]
        first = chosen & ((since > 0) | (seen == 1))
        index = rank(first)
        at_next = ~chosen & (until == 0) & (since > 0) & (seen > 0) & (seen < seen[-1])
        offset = jnp.where(chosen | at_next, 0, jnp.where(seen > 0, since, -until))
        gaps = packed(since, first & (seen > 1), 1)
        place = jnp.maximum(index + at_next, 0)
        return cls(first, place, offset, gaps, index[-1] + 1, series.pattern)

    @property
    def reached(self) -> Int[Array, " n"]:
        """The last knot whose first sample is not after each, or else the first."""
        return self.place if self.pattern.regular else jnp.maximum(rank(self.first), 0)

    def packed(self, x: Array) -> Array:
        """From the first sample of each knot."""
        return packed(x, self.first, 0, self.pattern.regular)

    @property
    def progress(self) -> Float[Array, " n"]:
        """How far each sample lies toward the next knot, from zero to one."""
        between = (self.offset > 0) & (self.place < self.total - 1)
        return jnp.where(between, self.offset / self.gaps[self.place], 0)

    def sums(self, x: Array) -> Array:
        """Over the samples of each knot."""
        return jnp.zeros_like(x).at[self.place].add(x)

    def spans(self, count: int) -> list[Float[Array, " n"]]:
        """From each knot on, the means of the next 1, 2, …, `count` gaps."""
        padded = jnp.pad(self.gaps, (0, count), constant_values=1)
        later = [padded[i : i + len(self.gaps)] for i in range(count)]
        return [sum(later[1 : i + 1], later[0]) / (i + 1) for i in range(count)]

    def differences(self, x: Array, count: int) -> list[Array]:
        """`x` at the knots, and its divided differences, each times its factorial."""
        table = [x]
        for span in self.spans(count):
            table.append((shift(table[-1], reverse=True) - table[-1]) / span)
        return table

    def derivative(self, table: list[Array], deriv: int) -> Float[Array, " n"]:
        """At each sample, of the polynomial through the knots round it.

        Its degree is that of `table`, from `differences`. If that is odd, two windows
        of knots are equally central to a sample on a knot, and share the result.
        """
        degree = len(table) - 1

        def from_window(before: int) -> Array:
            start = self.place - jnp.where(self.offset == 0, before, degree // 2)
            start = jnp.clip(start, 0, jnp.maximum(self.total - 1 - degree, 0))
            gaps = [self.gaps[start + j] for j in range(degree)]
            passed = (
                jnp.where(start + j < self.place, x, 0) for j, x in enumerate(gaps)
            )
            distances = [sum(passed, self.offset)]
            for gap in gaps[:-1]:
                distances.append(distances[-1] - gap)
            # Horner's rule on Newton's form, carrying the derivatives along.
            values = [table[degree][start]] + [jnp.zeros_like(self.offset)] * deriv
            for i in reversed(range(degree)):
                lower = [(i + 1) * table[i][start]]
                lower += [(k + 1) * x for k, x in enumerate(values[:-1])]
                pairs = zip(values, lower, strict=True)
                values = [(distances[i] * x + low) / (i + 1) for x, low in pairs]
            return values[deriv]

        windows = [from_window(k) for k in sorted({degree // 2, (degree + 1) // 2})]
        return sum(windows[1:], windows[0]) / len(windows)
