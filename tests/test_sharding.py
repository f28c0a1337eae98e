"""A batch that is sharded over devices stays so. Devices are set in a new process."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from .helpers import run_python
from .methods import ESTIMATORS, SMOOTHERS

PRELUDE = """
import sys, jax, numpy as np, jaxdiff as jd
from tests.methods import ESTIMATORS, SMOOTHERS
sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("s",)), jax.P("s"))

def run(function, y):
    y = jax.device_put(np.float32(y), sharding)
    compiled = jax.jit(function).lower(y).compile()
    gathers = [x for x in compiled.as_text().splitlines() if " all-gather" in x]
    # JAX 0.10 gathers the batch of every FFT on a CPU.
    old = jax.__version_info__ < (0, 11)
    assert all(old and '/fft"' in line for line in gathers), make
    result = compiled(y)
    assert result.sharding.is_equivalent_to(sharding, result.ndim), make
    return result
"""


@pytest.mark.slow
def test_smoothers_gather_nothing():
    names = list(SMOOTHERS)
    script = """
slopes = np.arange(1, 9)[:, None] / 2
for make in map(SMOOTHERS.get, sys.argv[1:]):
    y = np.arange(60) * 0.03 * slopes
    print(abs(run(lambda y: make()(y, 0.03, axis=1).derivative, y) - slopes).max())
"""
    printed = run_python("-c", PRELUDE + script, *names, devices=8).split()
    assert len(printed) == len(names) and all(float(x) < 1e-3 for x in printed)


@pytest.mark.slow
def test_estimators_gather_nothing():
    script = """
eye = np.eye(2)
model = jd.LinearModel(eye, eye, eye, eye, [0, 0], eye, [0, 1])
for make, name in ESTIMATORS.values():
    call = getattr(make(model), name)
    batch = jax.vmap(lambda y: call(y, np.zeros((3, 1))).mean)
    print(abs(run(batch, np.zeros((40, 3, 2)))).max())
"""
    printed = run_python("-c", PRELUDE + script, devices=2).split()
    assert len(printed) == len(ESTIMATORS) and all(float(x) < 0.5 for x in printed)


HALO = r"""
import re
x = np.arange(64.0)
u = np.float32(x[:, None] ** 2 + x**2)
grid = jax.make_array_from_callback(u.shape, sharding, lambda part: u[part])
for boundary in ("open", "periodic", "even"):
    second = (jd.FiniteDifference(1.0, 2, 4, boundary, axis=k) for k in (0, 1))
    compiled = jax.jit(sum(second).__call__).lower(grid).compile()
    text = compiled.as_text()
    assert "all-gather" not in text and "all-to-all" not in text, boundary
    moved = re.findall(r"= (.*) (?:collective-permute|all-reduce)\S*\(", text)
    rows = [int(n) for shapes in moved for n in re.findall(r"\[(\d+),64\]", shapes)]
    assert rows and max(rows) <= 6, (boundary, moved)
    print(float(abs(compiled(grid)[2:-2, 2:-2] - 4).max()))
"""


def test_a_stencil_on_a_sharded_grid_exchanges_only_its_halo():
    printed = run_python("-c", PRELUDE + HALO, devices=8).split()
    assert len(printed) == 3 and all(float(x) < 1e-2 for x in printed)


@pytest.mark.slow
def test_two_processes_share_a_batch_and_a_grid():
    join = """
import sys, jax
address, rank = sys.argv[1:]
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
"""
    batch = """
y = np.float32(np.arange(60) * np.ones((4, 1)))
y = jax.make_array_from_callback(y.shape, sharding, lambda part: y[part])
est = jd.RTS(1, cutoff=0.1)(y, axis=1)
assert est.derivative.sharding.is_equivalent_to(sharding, 2)
print(float(abs(est.derivative - 1).max()))
"""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def process(rank):
        return run_python("-c", join + PRELUDE + batch + HALO, address, rank)

    with ThreadPoolExecutor(2) as pool:
        for printed in pool.map(process, "01"):
            assert all(float(x) < 1e-2 for x in printed.splitlines()[-4:])
