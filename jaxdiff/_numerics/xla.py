"""Hints to JAX and to XLA's CPU compiler. They change speed only.

`python -m benchmarks hints` measures what each one buys. Those that rest on anything
undocumented apply only to the versions of JAX on which they were tested.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import loops
from .devices import target
from .tangents import sparse_jvp

T = TypeVar("T")

# So many series are too few to be worth stepping through side by side.
FEW = 16
# In bytes: what XLA asks of a buffer, and the size from which NumPy uses huge pages.
_ALIGNMENT, _HUGE = 64, 2**22
# See `segment_for`. In bytes: a slow array, and the most that a segment's may have.
_LARGE, _SEGMENT = 2**16, 2**15


def _on_cpu() -> bool:
    return target().platform == "cpu"


def is_on_cpu(x: Any) -> bool:
    """Whether a computation on this concrete array, of one device, runs on a CPU."""
    return _on_cpu() if isinstance(x, np.ndarray) else x.device.platform == "cpu"


def _has_loop_cliff() -> bool:
    return _on_cpu() and jax.__version_info__ < (0, 11)


def is_tested_version() -> bool:
    """Whether this JAX's internals are known. If not, plain JAX does the job."""
    return jax.__version_info__ < (0, 13)


def traced_late(function: Callable, twin: Callable) -> Callable:
    """`function`, traced only if it is lowered. `twin` gives results of its types."""
    if not is_tested_version():
        return function
    from .deferred import deferred

    return partial(deferred, function, twin)


def surely_at_most(width: Any, most: int) -> bool:
    """False for the symbolic size of an exported batch, which may be anything."""
    return not jax.export.is_symbolic_dim(width) and width <= most


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Memory that the CPU backend can read in place."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _HUGE:
        return np.empty(shape, dtype)
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)


def scalar_barrier(like: Array) -> Callable[[Array], Array]:
    """Return a marker for values that several later operations read.

    XLA copies cheap arithmetic into each of its readers. Along a chain of rotations
    the copies multiply, and both compiling and running take several times longer.
    """
    if not _on_cpu():
        return lambda x: x
    if not _has_loop_cliff():
        return lax.optimization_barrier
    # These versions drop barriers before they fuse, but never copy a division.
    one = lax.optimization_barrier(jnp.ones((), like.dtype))
    return lambda x: x / one


def barrier(x: T) -> T:
    """Work `x` out on its own, and not again and again in the loops that read it."""
    return jax.tree.map(lax.optimization_barrier, x) if _on_cpu() else x


def prefers_one_by_one(length: int, width: int) -> bool:
    """Whether series that share nothing are better looped over than vectorised.

    A CPU steps through one series in registers and cache, but through a batch in
    memory. A loop would gather a sharded batch, so it is for a lone device only.
    """
    if jax.export.is_symbolic_dim(width):
        return False
    alone = target() == ("cpu", 1)
    return width == 1 or (alone and width > 0 and (length >= 256 or width <= FEW))


def scalar_loop(function: Callable[..., T], *args: Any) -> T:
    """Call a function that scans over scalars, compiled as a single piece of code.

    JAX 0.10 dispatches each operation of a loop separately once the body touches
    about 1 KiB, which is some thirty times slower. Differentiation loses the hint,
    so derivative rules must come through here again. It is for scalar arithmetic
    alone: with sums or constant matrices inside, compiling fails or aborts.
    """
    return _marked(function, args) if _has_loop_cliff() else function(*args)


def segment_for(start: Any, xs: Any) -> int | None:
    """How many steps of a long scan over small arrays to take at a time, if not all.

    From JAX 0.12.2, such a loop is some fifty times slower on more than one core if it
    writes several arrays of 64 KiB. Outputs are taken to be the size of the carry.
    """
    if not _on_cpu() or jax.__version_info__ < (0, 12, 2):
        return None
    inputs = jax.tree.leaves(xs)
    rows = [(x.shape[1:], x.dtype) for x in inputs]
    rows += [(jnp.shape(x), jnp.result_type(x)) for x in jax.tree.leaves(start)]
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in rows]
    if not all(surely_at_most(x, _SEGMENT // 64) for x in sizes):
        return None
    n, row = len(inputs[0]), max(sizes)
    if n * row < _LARGE:
        return None
    most = _SEGMENT // row
    return next((k for k in range(most, most // 4, -1) if n % k == 0), most)


def in_segments(
    scan: Callable, start: Any, xs: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """`scan(start, (xs, inside))`, in the segments of `segment_for`.

    The last input is repeated to fill the last segment. `inside` is False for those
    copies, or None if there are none.
    """
    n, size = len(jax.tree.leaves(xs)[0]), segment_for(start, xs)
    if size is None:
        return scan(start, (xs, None))
    before, after = (-n % size, 0) if reverse else (0, -n % size)

    def split(x: Array, mode: str = "edge") -> Array:
        x = jnp.pad(x, [(before, after)] + [(0, 0)] * (x.ndim - 1), mode)
        return x.reshape(len(x) // size, size, *x.shape[1:])

    inside = split(jnp.ones(n, bool), "constant") if n % size else None
    xs = jax.tree.map(split, xs), inside
    end, found = loops.scan(scan, start, xs, reverse=reverse)
    return end, jax.tree.map(lambda x: lax.collapse(x, 0, 2)[before:][:n], found)


def long_scan(
    body: Callable, start: Any, xs: Any, reverse: bool = False, unroll: int = 1
) -> tuple[Any, Any]:
    """`lax.scan` along a series, in the segments of `segment_for`."""

    def step(carry: Any, now: tuple) -> tuple[Any, Any]:
        following, output = body(carry, now[0])
        if now[1] is not None:
            following = jax.tree.map(partial(jnp.where, now[1]), following, carry)
        return following, output

    scan = partial(loops.scan, step, reverse=reverse, unroll=unroll)
    return in_segments(scan, start, xs, reverse)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _marked(function: Callable, args: tuple) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata

    # A constant or unused operand of the marked call aborts the process, hence the
    # barrier. For the same reason `function` must not close over arrays.
    result = jax.jit(function)(*lax.optimization_barrier(args))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


@partial(_marked.defjvp, symbolic_zeros=True)
def _unmarked_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    # Reverse mode splits a call in two, and can leave a half with an unused operand.
    return sparse_jvp(jax.jit(function), *primals, *tangents)
