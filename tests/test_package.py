import ast

from .helpers import ROOT, run_python

# A module may import from its own layer and those before it.
LAYERS = [
    "_linalg",
    "_core",
    "_operators",
    "_simulate",
    "autodiff",
    "_smoothers",
    "_tuning",
    "_automatic",
    "metrics",
    "signals",
]


def test_importing_changes_no_setting_starts_no_backend_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxdiff
assert before == {name: jax.config.values[name] for name in before}
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count(), *({"pandas", "xarray", "matplotlib"} & set(sys.modules)))
"""
    assert run_python("-c", script).strip() == "3"


def test_imports_point_downward():
    package = ROOT / "jaxdiff"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if parts != ("__init__",) and getattr(node, "level", 0) == len(parts):
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(
                    parts[0]
                ), path
