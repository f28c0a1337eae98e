"""`RTS` of order 1 against compiled Whittaker smoothers, which give the value alone."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import signal
from whitsmooth_rust import whittaker_solve_f64

import jaxdiff as jd

from .harness import Row, check_equal, race, speedup

CUTOFF = 0.01
PENALTY = (2 * np.pi * CUTOFF) ** -4


def against(y: np.ndarray, name: str, target: float) -> Row:
    """Second differences stand in for the second derivative, so they agree to 1%."""
    x = np.arange(y.shape[1], dtype=float)
    # It penalises divided differences, which are half as large.
    peers = {"whitsmooth-rust": partial(whittaker_solve_f64, x, y, lam=4 * PENALTY)}
    # SciPy has had this smoother since 1.18, which needs Python 3.12.
    if len(y) == 1 and hasattr(signal, "whittaker_henderson"):
        peers["SciPy"] = lambda: signal.whittaker_henderson(y[0], lamb=PENALTY).x[None]
    job = partial(jd.RTS(1, cutoff=CUTOFF), y, 1.0, axis=1)
    ours, *others = race(job, *peers.values(), rounds=3)
    peer, best = min(zip(peers, others, strict=True), key=lambda pair: pair[1].median)
    check_equal(ours.result.value, best.result, 1e-2)
    return speedup(f"{name}: {peer}", target, ours, best)


def run() -> Iterator[Row]:
    rng = np.random.default_rng(0)

    def samples(count: int, n: int) -> np.ndarray:
        return np.sin(np.arange(n) / 50) + 0.1 * rng.normal(size=(count, n))

    for n in (10_000, 1_000_000):
        yield against(samples(1, n), f"{n:,} samples", 1.5)
    gapped = np.where(rng.random((500, 1000)) < 0.05, np.nan, samples(500, 1000))
    yield against(gapped, "500 series of 1,000, each with its own gaps", 1)
