"""Working a large batch a few series at a time."""

import dataclasses
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.chunks import by_chunks
from .._numerics.conventions import conventional
from .._numerics.devices import target
from .._numerics.xla import aligned_empty, barrier, is_on_cpu, surely_at_most
from .padding import is_plain_call
from .samples import Samples

# Bytes of samples. A CPU is fastest within its cache, and an accelerator when full.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**21, 2**26
_FEWEST_SERIES, _FEWEST_SAMPLES, _MOST_THREADS = 16, 2**18, 16
# JAX's modes, which a thread does not inherit.
_MODES: tuple[Any, ...] = (
    jax.debug_infs,
    jax.debug_nans,
    jax.default_device,
    jax.default_matmul_precision,
    jax.enable_x64,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)


def _part(
    settings: PyTree,
    samples: Samples,
    of_samples: Callable,
    of_series: Callable,
    axis: int,
) -> tuple[PyTree, Samples]:
    """Some of the series, given how to cut arrays like `y` and flat ones."""

    def per_sample(x: Any) -> Any:
        return x if x is None or x.ndim < 2 else of_samples(x)

    def per_series(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: of_series(x.reshape(-1)) if x.ndim else x, tree)

    return per_series(settings), dataclasses.replace(
        samples,
        y=per_sample(samples.y),
        offset=per_series(samples.offset),
        steps=per_sample(samples.steps),
        weights=per_sample(samples.weights),
        changes=per_sample(samples.changes),
        stop=per_series(samples.stop),
        sigma=per_series(samples.sigma),
        bounds=per_series(samples.bounds),
        axis=axis,
    )


def _chunk_size(samples: Samples) -> int:
    budget = _CPU_CHUNK if target().platform == "cpu" else _ACCELERATOR_CHUNK
    return max(budget // (samples.length * samples.y.dtype.itemsize), _FEWEST_SERIES)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_calls(
    function: Callable[[PyTree, Samples], PyTree], settings: PyTree, samples: Samples
) -> PyTree:
    """`function(settings, samples)`, with a large matrix shared among a CPU's cores.

    A compiled loop over samples runs on one core, so each core makes calls of its own.
    The results gather in NumPy's memory, which maps several times faster than XLA's,
    and JAX adopts it. Each result is like `y`, or has an entry for each series.
    """
    y, width, axis = samples.y, samples.offset.size, samples.axis
    large = y.ndim == 2 and not surely_at_most(y.size, _FEWEST_SAMPLES)
    if not (large and is_plain_call(settings, samples) and is_on_cpu(y)):
        return function(settings, samples)
    # Whole cache lines of each row, and the same chunks on any number of cores.
    size = max(min(_chunk_size(samples), width // 8 + 7) // 8 * 8, _FEWEST_SERIES)
    if width < 2 * size or not jax.sharding.get_abstract_mesh().empty:
        return function(settings, samples)
    place = getattr(y, "sharding", None) if getattr(y, "committed", False) else None
    settings, samples = jax.tree.map(np.asarray, (settings, samples))
    modes = {mode: mode.value for mode in _MODES}
    if place is not None:
        modes[jax.default_device] = next(iter(place.device_set))

    def cut(start: int, x: np.ndarray) -> np.ndarray:
        return x[*[slice(None)] * (x.ndim - 1 - axis), start : start + size]

    def call(start: int) -> PyTree:
        part = partial(cut, start)
        with ExitStack() as stack:
            for mode, value in modes.items():
                stack.enter_context(mode(value))
            return function(*_part(settings, samples, part, part, axis))

    def fill(start: int) -> None:
        found = call(start) if start else first
        # Each series is written once, so that the bits do not depend on timing.
        own = slice(-start % size, None)
        for whole, x in zip(*map(jax.tree.leaves, (results, found)), strict=True):
            index = *[slice(None)] * (x.ndim - 1 - axis), own
            cut(start, whole)[index] = np.asarray(x)[index]

    # The first call compiles. The last is moved back to fit, so it repeats series.
    first = call(0)
    results = jax.tree.map(
        lambda x: aligned_empty(y.shape if x.ndim > 1 else (width,), x.dtype), first
    )
    with ThreadPoolExecutor(min(_cores(), _MOST_THREADS)) as pool:
        list(pool.map(fill, [*range(0, width - size, size), width - size]))
    return jax.device_put(results, place)


def in_chunks(
    function: Callable[[PyTree, Samples], PyTree], settings: PyTree, samples: Samples
) -> PyTree:
    """`function(settings, samples)`, with working memory that the batch does not raise.

    Settings are scalars or have an entry for each series. Results have the series along
    their last axis. `function` must close over no traced value.
    """
    width, size = samples.offset.size, _chunk_size(samples)
    if jax.export.is_symbolic_dim(width) or width < 8 * size:
        return function(settings, samples)
    return _looped(function, size, settings, samples)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _looped(function: Callable, size: int, settings: PyTree, samples: Samples) -> Any:
    width = samples.offset.size

    def chunk(cut: Callable[[Array], Array]) -> PyTree:
        def per_sample(x: Array) -> Array:
            return cut(samples.columns(x))

        own, some = _part(settings, samples, per_sample, cut, 0)
        return barrier(function(own, dataclasses.replace(some, y=barrier(some.y))))

    shards = math.gcd(width, target().number)
    # Side by side, as several devices need them, series take more room than in turn.
    each = size if target().number == 1 else max(size // (2 * shards), 1)
    return by_chunks(chunk, width, each, -1, shards)


@_looped.defjvp
@conventional
def _looped_jvp(function: Callable, _: int, primals: tuple, tangents: tuple) -> tuple:
    # Run backward, the loop would touch the whole batch for each chunk.
    return jax.jvp(function, primals, tangents)
