"""What became of a computation, in a form that survives `jit` and `vmap`."""

import dataclasses
import enum
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool


class Status(enum.IntEnum):
    """The outcome for one series.

    Results hold these as an integer array, so `est.status == jd.Status.ok` compares
    every series at once, and `jd.Status(int(est.status))` names a single one.

    Attributes:
        ok: The result can be used.
        not_converged: A search or solver stopped short, a simulation blew up, or the
            arithmetic overflowed. The result is as far as it got.
        too_few_samples: Too few distinct times were observed. The result is NaN.
        invalid_input: A sample, time, weight or setting was not usable. The result
            is NaN.

    Examples:
        >>> jd.Status(2).name
        'too_few_samples'
    """

    ok = 0
    not_converged = 1
    too_few_samples = 2
    invalid_input = 3


class Outcome:
    """A result that has a `status`."""

    @property
    def ok(self: Any) -> Bool[Array, "..."]:
        """Whether the status is `Status.ok`."""
        return self.status == Status.ok

    def _refuse(self: Any, what: str) -> NoReturn:
        first, second = (field.name for field in dataclasses.fields(self)[:2])
        raise TypeError(
            f"This {type(self).__name__} is not {what}. Read its fields, such as "
            f".{first} and .{second}."
        )

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        self._refuse("an array")

    def __iter__(self) -> NoReturn:
        self._refuse("a tuple to unpack")

    def __getitem__(self, key: Any) -> NoReturn:
        self._refuse("an array or a tuple")


def blank_unless(usable: Any, x: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(usable, leaf, jnp.nan), x)
