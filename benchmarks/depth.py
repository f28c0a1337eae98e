"""What can be known of accelerators without one: dependent steps, and temporaries."""

import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxdiff as jd

from .harness import Row


def dependent_steps(
    function: Callable, *args: Any, platform: str = "tpu", rounds: int | None = None
) -> int:
    """The trips of all loops in the lowered program, through its longest branches.

    A loop with no fixed count is taken to run for so many `rounds`, or else raises.
    """
    lowered = jax.jit(function).trace(*args).lower(lowering_platforms=(platform,))
    module = lowered.compiler_ir()
    functions = {x.name.value: x.operation for x in module.body.operations}

    def steps(op: Any) -> int:
        if op.name == "func.call":
            return steps(functions[op.attributes["callee"].value])
        inner = [
            sum(steps(x.operation) for block in region for x in block)
            for region in op.regions
        ]
        if op.name != "stablehlo.while":
            return max(inner, default=0)
        compares = [x for x in op.regions[0].blocks[0] if "compare" in x.name]
        if not compares and rounds is not None:
            return rounds * max(inner[1], 1)
        (compare,) = compares
        (count,) = re.findall(r"dense<(\d+)>", str(compare.operands[1].owner))
        return int(count) * max(inner[1], 1)

    return steps(functions["main"])


_MEMORY = """
import jax, numpy as np, jaxdiff as jd
mesh = jax.sharding.Mesh(np.array(jax.devices()), "series")
layout = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(None, "series"))
y = jax.ShapeDtypeStruct((1000, 100_000), "float32", sharding=layout)
job = jax.jit(lambda y: jd.RTS(cutoff=0.1)(y).derivative, out_shardings=layout)
print(job.lower(y).compile().memory_analysis().temp_size_in_bytes)
"""


def temporaries(devices: int) -> int:
    """Bytes on each of so many virtual devices, for a large batch spread over them."""
    flags = f"--xla_force_host_platform_device_count={devices}"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    return int(
        subprocess.check_output([sys.executable, "-c", _MEMORY], env=environment)
    )


WALK = {"A": 1, "C": 1, "Q": 1, "R": 1, "m0": 0, "P0": 1}
JOBS = {
    "`RTS`": lambda y: jd.RTS(cutoff=0.1)(y),
    "Its gradient": jax.grad(lambda y: jd.RTS(cutoff=0.1 + y[0])(y).derivative[5]),
    "`Butterworth`": lambda y: jd.Butterworth(cutoff=0.1)(y),
    "`Kalman`": lambda y: jd.Kalman(jd.LinearModel(**WALK)).smooth(y),
    "`differentiate`": jd.differentiate,
}
ADAPTIVE = {
    "`AdaptiveRTS`, 8 rounds": lambda y: jd.AdaptiveRTS(cutoff=0.1)(y),
}


def run() -> Iterator[Row]:
    for name, job in JOBS.items():
        counts = [
            dependent_steps(job, np.zeros(65_536), platform=x) for x in ("cuda", "tpu")
        ]
        yield Row(f"{name}, dependent steps", "≤ 2,000", f"{max(counts):,}")
    for name, job in ADAPTIVE.items():
        count = dependent_steps(job, np.zeros(65_536))
        yield Row(f"{name}, dependent steps", "", f"{count:,}")
    for rounds in 1, 10:
        count = dependent_steps(
            lambda y: jd.Tracker(cutoff=0.1)(y), np.zeros(65_536), rounds=rounds
        )
        yield Row(f"`Tracker`, {rounds} of its noise's rounds", "≤ 2,000", f"{count:,}")
    one = temporaries(1)
    for count in (2, 8):
        size = temporaries(count)
        figures = (
            f"{size / one:.2f}×",
            f"{size / 1e6:.0f} MB",
            "",
            f"{one / 1e6:.0f} MB",
        )
        yield Row(f"Temporaries on each of {count} devices: one", "≤ 2×", *figures)
