"""Compiled programs, of which the least recently used are dropped to make room.

Each kernel of a program takes a few memory maps, and LLVM aborts a process that has no
more. JAX keeps every program of a jitted function for as long as that function lives.
So each kind of arguments gets a jitted function of its own, which can be let go.
"""

import gc
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial, wraps
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import find_top_trace

F = TypeVar("F", bound=Callable)

# The most bounds memory. The fewest are those of a few calls, which must not take turns
# to compile just because the user's own programs fill the process.
_MOST, _FEWEST = 512, 12
_SHARE_OF_MAPS = 0.5
# Counting the maps takes up to 30 ms, so it waits for this many seconds of compiling.
_BETWEEN_COUNTS = 1.0


def is_outside_transforms() -> bool:
    """False inside `jit` and the like, even if every argument is concrete."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def _is_short_of_maps() -> bool:
    """Only Linux sets such a limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return False
    return used > _SHARE_OF_MAPS * limit


class _Programs:
    """Jitted functions, from the least to the most recently used."""

    def __init__(self) -> None:
        self.kept: OrderedDict[Hashable, Callable] = OrderedDict()
        self.lock = threading.RLock()
        self.uncounted = 0.0

    def call(self, key: Hashable, make: Callable[[], Callable], *args: Any) -> Any:
        with self.lock:
            function = self.kept.pop(key, None)
            known = function is not None
            self.kept[key] = function = function or make()
        if known:
            return function(*args)
        start = time.perf_counter()
        try:
            return function(*args)
        finally:
            self._make_room(time.perf_counter() - start)

    def _make_room(self, seconds: float) -> None:
        with self.lock:
            self._keep(_MOST)
            self.uncounted += seconds
            if self.uncounted < _BETWEEN_COUNTS:
                return
            self.uncounted = 0.0
            while len(self.kept) > _FEWEST and _is_short_of_maps():
                self._keep(max(3 * len(self.kept) // 4, _FEWEST))
                gc.collect()

    def _keep(self, count: int) -> None:
        while len(self.kept) > count:
            self.kept.popitem(last=False)


_PROGRAMS = _Programs()


def kept(key: Hashable, function: Callable, *arrays: Any) -> Any:
    """`jax.jit(function)(*arrays)`, where `key` stands for the function and shapes."""
    return _PROGRAMS.call(key, partial(_jit, jax.jit, function), *arrays)


def _jit(jit: Callable, function: Callable) -> Callable:
    # JAX's caches go by the function's identity, so it has to be a new one.
    def fresh(*args: Any) -> Any:
        return function(*args)

    fresh.__name__ = getattr(function, "__name__", "program")
    return jit(fresh)


def _shapes(leaves: list) -> tuple:
    return tuple((x.shape, x.dtype) if hasattr(x, "dtype") else None for x in leaves)


def program(function: F, static: tuple[int, ...] = ()) -> F:
    """`jax.jit`, for what a public call runs. `static` holds positions of arguments."""

    @wraps(function)
    def call(*args: Any) -> Any:
        fixed = tuple(args[k] for k in static)
        leaves, structure = jax.tree.flatten(
            [None if k in static else x for k, x in enumerate(args)]
        )

        def flat(*leaves: Any) -> Any:
            whole = jax.tree.unflatten(structure, leaves)
            for k, x in zip(static, fixed, strict=True):
                whole[k] = x
            return function(*whole)

        flat.__name__ = function.__name__
        return kept((function, fixed, structure, _shapes(leaves)), flat, *leaves)

    return call  # type: ignore[return-value]


def filter_program(function: F) -> F:
    """Likewise for `eqx.filter_jit`, to which whatever is not an array is static."""

    @wraps(function)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        make = partial(_jit, eqx.filter_jit, function)
        return _PROGRAMS.call((function, structure, kinds), make, *args)

    return call  # type: ignore[return-value]
