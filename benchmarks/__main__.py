"""Print each benchmark's figure beside its target, as a Markdown table."""

import argparse
import importlib
import os
import platform

import jax

# A suite is a module here with a function `run`, which yields rows.
SUITES = [
    "rts",
    "whittaker",
    "tuning",
    "operators",
    "wave",
    "open_wave",
    "grid",
    "fields",
    "points",
    "equations",
    "kalman",
    "robust",
    "smoothers",
    "filters",
    "fem",
    "automatic",
    "draws",
    "depth",
    "compiling",
    "logs",
    "padding",
    "hints",
    "scaling",
]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {SUITES}; all by default")
    chosen = parser.parse_args().suites or SUITES
    if unknown := set(chosen) - set(SUITES):
        parser.error(f"no suite is called {sorted(unknown)}; choose from {SUITES}")

    jax.config.update("jax_enable_x64", True)
    print(
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} "
        f"cores, Python {platform.python_version()}, float64\n"
    )
    print("| Benchmark | Target | Measured | jaxdiff | First call | Against |")
    print("| --- " * 6 + "|")
    for suite in chosen:
        for row in importlib.import_module(f"benchmarks.{suite}").run():
            print(f"| {' | '.join(row)} |", flush=True)


# PyNumDiff starts worker processes, which import this module again.
if __name__ == "__main__":
    main()
