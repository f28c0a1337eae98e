"""What users wait for: first calls in fresh processes, against an earlier release."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .harness import Row, digits, duration

ROOT = Path(__file__).parent.parent
RELEASE = "367893e9275c71efd5b30fc19b882e9ca0c7c5d8"
# Each call, with the share of the release's first call that it may take.
METHODS = {
    "SavitzkyGolay(31)": 0.25,
    "Butterworth(cutoff=3.0)": 0.35,
    "KernelSmoothing(width=0.2)": 0.35,
    "IteratedDifference(iterations=30)": 0.35,
    "FourierLowpass(cutoff=3.0)": 0.35,
    "RadialBasis(width=0.1)": 0.35,
    "Wavelet(cutoff=3.0)": 0.35,
    "LocalLinearDynamics(width=0.5)": None,
    "SlidingPolynomial(width=0.5)": None,
    "RTS(cutoff=3.0)": 0.6,
    "TotalVariation(gamma=0.01)": 0.6,
    "RobustRTS(cutoff=3.0)": 0.6,
    "Spline(penalty=1e-3)": 0.6,
}
TUNED = {
    "RTS": 0.4,
    "Butterworth": 0.5,
    "SavitzkyGolay": 0.5,
    "Spline": 0.5,
    "TotalVariation": 0.5,
    "RobustRTS": 0.5,
}
KALMAN = "Kalman(jd.LinearModel(A=1, C=1, Q=1, R=1, m0=0, P0=1)).smooth(y)"


def fresh(package: Path, scratch: Path, *arguments: str) -> dict:
    """What `fresh.py` measures. Python may keep its bytecode, as after an install."""
    unset = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"
    environment = {k: x for k, x in os.environ.items() if k not in unset} | {
        "PYTHONPATH": str(package),
        "PYTHONPYCACHEPREFIX": str(scratch / "bytecode"),
    }
    command = sys.executable, "-P", ROOT / "benchmarks/fresh.py", *arguments
    return json.loads(subprocess.check_output(command, env=environment))


def _ratio(name: str, target: float | None, ours: float, other: float) -> Row:
    goal = "" if target is None else f"≤ {target}×"
    return Row(name, goal, f"{ours / other:.2f}×", duration(ours), "", duration(other))


def _first_calls(old: Path, scratch: Path) -> Iterator[Row]:
    calls = {f"jd.{x}(y, 0.01)": (goal, 3) for x, goal in METHODS.items()}
    calls |= {f"jd.tune(jd.{x}, y, 0.01)": (goal, 1) for x, goal in TUNED.items()}
    for call, (goal, repeats) in calls.items():
        runs = [
            [fresh(package, scratch, call) for package in (ROOT, old)]
            for _ in range(repeats)
        ]
        times = (statistics.median(x[k]["first"] for x in runs) for k in (0, 1))
        kernels = " of ".join(str(x["kernels"]) for x in runs[0])
        yield _ratio(f"`{call}`, {kernels} kernels: the release", goal, *times)


def _folders(scratch: Path) -> Iterator[Row]:
    calls = [f"jd.{x}(y, 0.01)" for x in METHODS]
    calls += ["jd.differentiate(y, 0.01)", f"jd.{KALMAN}"]
    for call in calls:
        found = fresh(ROOT, scratch, call, "--logs", "200")
        name = f"`{call}` on 200 logs, {found['programs']} programs: its first call"
        yield _ratio(name, 6, found["logs"], found["first"])
    calls = "jd.SavitzkyGolay(31)", "jd.RTS(cutoff=3.0)", "jd.differentiate"
    call = f"[{', '.join(f'{x}(y, 0.01)' for x in calls)}]"
    found = fresh(ROOT, scratch, call, "--logs", "1000")
    name = f"1,000 logs through three methods, {found['programs']} programs"
    yield Row(name, "", duration(found["logs"]), "", duration(found["first"]))


def _cached(scratch: Path) -> Iterator[Row]:
    calls = "SavitzkyGolay(31)(", "RTS(cutoff=3.0)(", "tune(jd.RTS, ", "differentiate("
    for k, call in enumerate(f"jd.{x}y, 0.01)" for x in calls):
        arguments = call, "--cache", str(scratch / f"cache-{k}")
        first, second = (fresh(ROOT, scratch, *arguments)["first"] for _ in range(2))
        yield _ratio(f"`{call}` with the cache: without", 0.4, second, first)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        scratch, old = Path(name), Path(name) / "release"
        command = "git", "archive", RELEASE, "jaxdiff"
        archive = subprocess.check_output(command, cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        ours, theirs = (
            statistics.median(fresh(x, scratch, "y")["import"] for _ in range(5))
            for x in (ROOT, old)
        )
        name = "The import, beyond JAX and Equinox: the release"
        yield Row(name, "≤ 0.3 s", f"{digits(ours)} s", "", "", duration(theirs))
        yield from _first_calls(old, scratch)
        yield from _cached(scratch)
        yield from _folders(scratch)
