"""Print the accuracy of `differentiate` in white noise, beside its peers.

PyNumDiff's errors come from files that `python -m benchmarks.accuracy.peer` makes.
"""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxdiff as jd

from ..study.report import markdown
from . import peer
from .scoring import best_rts, geometric
from .signals import CASES, GROUPS, exact, trial, usual

SEEDS = 8
NAMES = [name for group in GROUPS.values() for name in group]


def rmse(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean((np.asarray(estimate) - truth) ** 2, -1))


def ours(y: np.ndarray, step: float, truth: np.ndarray, deriv: int = 1) -> np.ndarray:
    """The error, and the share of the truth that lies within the band."""
    est = jd.differentiate(y, step, deriv=deriv)
    inside = abs(np.asarray(est.derivative) - truth) < 1.96 * np.asarray(est.std)
    return np.array([rmse(est.derivative, truth), inside.mean()])


def by_signal() -> pd.DataFrame:
    errors, rows = peer.errors(), {}
    for name in NAMES:
        scores, plain = [], []
        for seed in range(SEEDS):
            y, step, truth = trial(name, seed)
            clean = exact(name, len(y), 0)
            wild = jd.signals.add_outliers(
                jax.random.key(seed), y, fraction=max(0.01, 1 / len(y))
            )
            draws = (y - clean) * np.r_[1, np.full(len(y) - 1, 0.51**0.5)]
            red = clean + lfilter([1], [1, -0.7], draws)
            scores.append([ours(np.asarray(x), step, truth) for x in (y, wild, red)])
            plain.append([best_rts(x, step, truth)[0] for x in (y, red)])
        (error, inside), (with_outliers, _), (correlated, _) = np.mean(scores, 0)
        # The peer's best method among those with the most seeds, on the same seeds.
        tried = errors.loc[name].dropna(axis=1, how="all").dropna()
        theirs = tried.mean(axis=1)
        rows[name] = {
            "RMSE": error,
            "To the best peer": np.array(scores)[list(tried), 0, 0].mean()
            / theirs.min(),
            "To RTS": error / np.mean(plain, 0)[0],
            "Outliers": with_outliers / error,
            "AR(1)": correlated / np.mean(plain, 0)[1],
            "In band": inside,
        }
        count = f"{len(errors.loc[name])} methods, {tried.shape[1]} seeds"
        print(f"{name}: {theirs.idxmin()} is the best of {count}")
    return pd.DataFrame(rows).T.rename_axis("Signal")


def to_oracle(names: list[str], deriv: int, length: int = 0, noise: float = 1) -> tuple:
    """Of the usual length and a multiple of the usual noise, unless given."""
    ratios, inside = [], []
    for name in names:
        n, scale = length or usual(name)[0], noise * usual(name)[1]
        truth, pairs = exact(name, n, deriv), []
        for seed in range(1 if n > 1000 or not noise else 3):
            y = exact(name, n, 0) + scale * np.random.default_rng(seed).normal(size=n)
            pairs.append(
                [*ours(y, 4 / n, truth, deriv), best_rts(y, 4 / n, truth, deriv)[0]]
            )
        error, share, best = np.mean(pairs, 0)
        ratios.append(error / best)
        inside.append(share)
    return geometric(ratios), np.mean(inside)


def sweeps() -> Iterator[tuple[str, tuple]]:
    few = ["lorenz", "moves", "swell"]
    for n in (30, 100, 10_000):
        yield f"{n:,} samples", to_oracle(NAMES if n < 1000 else few, 1, n)
    yield "100,000 samples", to_oracle(["moves"], 1, 100_000)
    for name, noise in ("No", 0), ("A tenth of the", 0.1), ("Five times the", 5):
        yield f"{name} noise", to_oracle(NAMES, 1, noise=noise)
    twice = [name for name in CASES if name not in ("ball", "trapezoid", "impact")]
    yield "Second derivative", to_oracle(twice, 2)
    yield "Second derivative through a brief impact", to_oracle(["impact"], 2)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = by_signal()
    print(markdown(table), end="\n\n")
    for group, names in GROUPS.items():
        print(
            f"To the best peer, {group}: {geometric(table.loc[names].iloc[:, 1]):.3f}"
        )
    for column in ("To RTS", "Outliers", "AR(1)"):
        print(f"{column}: {geometric(table[column]):.3f}")
    print(f"In band: {table['In band'].mean():.3f}\n")
    print("| Condition | To RTS | In band |\n| --- | --- | --- |")
    for name, (ratio, inside) in sweeps():
        print(f"| {name} | {ratio:.2f} | {inside:.0%} |", flush=True)


if __name__ == "__main__":
    main()
