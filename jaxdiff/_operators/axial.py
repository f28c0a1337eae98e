"""What the derivatives along one axis have in common."""

import copy
from typing import Any, Self

import equinox as eqx

from .._core.arguments import as_choice, as_integer
from .base import AbstractOperator, Mirror

# Rounding leaves nothing of a derivative long before this.
HIGHEST_DERIV = 64
SIGNS = {"even": 1, "odd": -1}


def as_axis(axis: Any) -> int:
    return as_integer(axis, "axis", -64, 63)


def as_ends(value: Any, name: str, choices: tuple[str, ...]) -> tuple[str, str]:
    """One kind for both ends of a grid, or a pair."""
    pair = (
        value if isinstance(value, tuple | list) and len(value) == 2 else (value, value)
    )
    return as_choice(pair[0], name, choices), as_choice(pair[1], name, choices)


class AbstractDerivative(AbstractOperator):
    """The `deriv`-th derivative along `axis`."""

    deriv: eqx.AbstractVar[int]
    axis: eqx.AbstractVar[int]

    @property
    def _ends(self) -> tuple[str, ...]:
        """What is assumed beyond each end."""
        return ()

    @property
    def _is_staggered(self) -> bool:
        return False

    @property
    def _blind_to(self) -> frozenset[int]:
        blind = self.deriv > 0 and "odd" not in self._ends
        return frozenset([self.axis] if blind else [])

    def _mirrors(self, of_result: bool) -> list[Mirror]:
        names = {end: end for end in SIGNS}
        if of_result and self._is_staggered:
            names = dict.fromkeys(SIGNS, "staggered")
        elif of_result and self.deriv % 2:
            names = {"even": "odd", "odd": "even"}
        return [
            (self.axis, k, names[e]) for k, e in enumerate(self._ends) if e in names
        ]

    def _with_deriv(self, deriv: int) -> Self:
        # The constructors take coordinates, which the modules do not keep.
        other = copy.copy(self)
        object.__setattr__(other, "deriv", deriv)
        return other

    def _count(self, shape: tuple[int, ...], fewest: int, exactly: int | None) -> int:
        """The number of samples along the axis, once it is known to be usable."""
        if not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"axis is {self.axis}, but u has shape {shape}.")
        n = shape[self.axis]
        found = f"u has {n} samples along axis {self.axis}, but {type(self).__name__}"
        if exactly is not None and n != exactly:
            raise ValueError(
                f"{found} was given {exactly} coordinates. Pass one for each sample."
            )
        if n < fewest:
            raise ValueError(
                f"{found} needs at least {fewest} with these settings. Pass more "
                "samples, or ask for less."
            )
        return n
