"""The operators on about 1000×1000 samples, along each axis."""

from collections.abc import Iterator

import findiff
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import specderiv

import jaxdiff as jd

from .harness import Row, check_equal, cost, race, speedup

N = 1000
STEP = 2 * np.pi / N
X = np.arange(N) * STEP


def field(x: np.ndarray) -> np.ndarray:
    return np.exp(np.sin(x[:, None] + 2 * np.cos(x)) + np.cos(3 * x))


def first_derivative(axis: int) -> Iterator[Row]:
    host = field(X)
    u, operator, copy = (
        jnp.array(host),
        jd.FiniteDifference(STEP, axis=axis),
        jax.jit(jnp.copy),
    )
    ours, peer, floor = race(
        lambda: operator(u),
        lambda: np.gradient(host, STEP, axis=axis, edge_order=2),
        lambda: copy(u),
    )
    check_equal(ours.result, peer.result, 1e-10)
    yield speedup(f"First derivative, axis {axis}: `np.gradient`", 3, ours, peer)
    yield cost(f"First derivative, axis {axis}: a copy", 1.5, ours, floor)


def laplacian() -> Row:
    host = field(X)
    u = jnp.array(host)
    operator = jd.laplacian(*(jd.FiniteDifference(STEP, 2, 4, axis=k) for k in (0, 1)))
    theirs = findiff.Diff(0, STEP, acc=4) ** 2 + findiff.Diff(1, STEP, acc=4) ** 2
    ours, peer = race(lambda: operator(u), lambda: theirs(host))
    # Next to an edge the two pick different stencils of the same order.
    check_equal(ours.result, peer.result, 1e-5)
    check_equal(ours.result[2:-2, 2:-2], peer.result[2:-2, 2:-2], 1e-10)
    return speedup("Laplacian, accuracy 4: findiff", 8, ours, peer)


def fourier(axis: int) -> Iterator[Row]:
    host = field(X)
    u, operator = jnp.array(host), jd.Fourier(2 * np.pi, axis=axis)
    gain = np.expand_dims(1j * np.r_[: N // 2, 0], 1 - axis)

    def by_scipy() -> np.ndarray:
        spectrum = scipy.fft.rfft(host, axis=axis, workers=-1)
        return scipy.fft.irfft(spectrum * gain, N, axis=axis, workers=-1)

    ours, peer, plain = race(
        lambda: operator(u), lambda: specderiv.fourier_deriv(host, X, 1, axis), by_scipy
    )
    check_equal(ours.result, peer.result, 1e-10)
    check_equal(ours.result, plain.result, 1e-10)
    yield speedup(f"Fourier, axis {axis}: spectral-derivatives", 4, ours, peer)
    yield speedup(f"Fourier, axis {axis}: SciPy's real FFT", 1.2, ours, plain)


def chebyshev(axis: int) -> Row:
    x = np.asarray(jd.chebyshev_nodes(N + 1))
    u, operator = jnp.array(field(x)), jd.Chebyshev(axis=axis)
    descending = field(x[::-1])
    ours, peer = race(
        lambda: operator(u), lambda: specderiv.cheb_deriv(descending, x[::-1], 1, axis)
    )
    check_equal(ours.result, peer.result[::-1, ::-1])
    return speedup(f"Chebyshev, axis {axis}: spectral-derivatives", 2, ours, peer)


def run() -> Iterator[Row]:
    for axis in (0, 1):
        yield from first_derivative(axis)
    yield laplacian()
    for axis in (0, 1):
        yield from fourier(axis)
    for axis in (0, 1):
        yield chebyshev(axis)
