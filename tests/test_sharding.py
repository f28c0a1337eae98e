"""A batch that is sharded over devices stays so. Devices are set in a new process."""

from .helpers import run_python
from .methods import ESTIMATORS, SMOOTHERS

PRELUDE = """
import jax, numpy as np, jaxdiff as jd
from tests.methods import ESTIMATORS, SMOOTHERS
sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("s",)), jax.P("s"))

def run(function, y):
    y = jax.device_put(np.float32(y), sharding)
    compiled = jax.jit(function).lower(y).compile()
    assert "all-gather" not in compiled.as_text(), make
    result = compiled(y)
    assert result.sharding.is_equivalent_to(sharding, result.ndim), make
    return result
"""


def test_smoothers_gather_nothing():
    script = """
slopes = np.arange(1, 5)[:, None]
for make in SMOOTHERS.values():
    y = np.arange(60) * 0.03 * slopes
    print(abs(run(lambda y: make()(y, 0.03, axis=1).derivative, y) - slopes).max())
"""
    printed = run_python("-c", PRELUDE + script, devices=2).split()
    assert len(printed) == len(SMOOTHERS) and all(float(x) < 1e-3 for x in printed)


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
