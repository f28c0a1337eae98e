import re

from statsmodels.datasets import co2

from .helpers import ROOT, run_python


def run_example(name, directory):
    flags = "--xla_backend_optimization_level=0"
    return run_python(ROOT / "examples" / f"{name}.py", flags=flags, cwd=directory)


def test_the_quickstart_finds_the_growth_of_co2(tmp_path):
    printed = run_example("quickstart", tmp_path)
    annual = co2.load_pandas().data["co2"].resample("YS").mean()
    rate = float(re.search(r"Mean growth rate: (\S+) ppm a year", printed)[1])
    assert abs(rate - (annual["2001"].item() - annual["1959"].item()) / 42) < 0.06
    assert (tmp_path / "co2_growth.png").read_bytes().startswith(b"\x89PNG")
