import re
import subprocess
import sys

import pytest
from statsmodels.datasets import co2

from .helpers import ROOT, run_python

pytestmark = pytest.mark.slow


def run_example(name, directory):
    return run_python(ROOT / "examples" / f"{name}.py", cwd=directory)


def test_the_quickstart_finds_the_growth_of_co2(tmp_path):
    printed = run_example("quickstart", tmp_path)
    annual = co2.load_pandas().data["co2"].resample("YS").mean()
    rate = float(re.search(r"Mean growth rate: (\S+) ppm a year", printed)[1])
    assert abs(rate - (annual["2001"].item() - annual["1959"].item()) / 42) < 0.06
    assert (tmp_path / "co2_growth.png").read_bytes().startswith(b"\x89PNG")


def figure_after(label, name, directory):
    printed = run_example(name, directory)
    assert (directory / f"{name}.png").exists()
    return float(re.search(rf"{label} (\S+)", printed)[1])


def test_both_operators_give_the_same_wave(tmp_path):
    assert figure_after("between the two:", "wave", tmp_path) < 5e-3


def test_the_error_in_the_wave_speed_falls_fivefold(tmp_path):
    assert figure_after("That is", "wave_speed", tmp_path) > 5


def test_the_learned_flux_predicts_from_a_new_start(tmp_path):
    assert figure_after("new start:", "burgers", tmp_path) < 0.05


def test_chebyshev_converges_to_rounding(tmp_path):
    assert figure_after("Chebyshev:", "convergence", tmp_path) < 1e-10


def test_the_model_beats_smoothing_without_one(tmp_path):
    printed = run_example("cruise_control", tmp_path)
    filtered, smoothed, model_free = map(float, re.findall(r": (\S+)", printed))
    assert smoothed < filtered < model_free


def test_the_unknown_gain_is_found(tmp_path):
    assert abs(figure_after("Integral gain:", "unknown_gains", tmp_path) - 0.05) < 0.005


def test_the_nile_has_the_textbook_variance_in_float32(tmp_path):
    assert abs(figure_after("in level:", "nile", tmp_path) / 1469 - 1) < 0.01


def test_total_variation_beats_a_spline_on_a_triangle_wave(tmp_path):
    errors = list(map(float, re.findall(r": (\S+)", run_example("kinks", tmp_path))))
    assert errors[1] < errors[0] and (tmp_path / "kinks.png").exists()


def test_robust_losses_halve_the_error_that_outliers_cause(tmp_path):
    plain, robust = re.findall(r": (\S+)", run_example("outliers", tmp_path))
    assert float(robust) < float(plain) / 2


def test_adaptive_refinement_regains_the_optimal_rate_on_the_l_shape(tmp_path):
    even, adaptive = re.findall(r": (\S+)", run_example("l_shape", tmp_path))
    assert abs(float(even) - 1 / 3) < 0.05 and float(adaptive) > 0.9


def test_the_wave_round_the_obstacle_keeps_its_energy(tmp_path):
    assert figure_after("in energy:", "obstacle", tmp_path) < 0.02


def test_the_conductivity_is_recovered(tmp_path):
    assert figure_after("log conductivity:", "conductivity", tmp_path) < 0.15


def test_the_learned_layer_finds_the_drag(tmp_path):
    drag = re.search(r"coefficient: (\S+)", run_example("learned_layer", tmp_path))
    assert abs(float(drag[1]) - 0.3) < 0.01


def test_sindy_finds_the_lorenz_equations_better_with_our_derivatives(tmp_path):
    default, ours = re.findall(r"with .*: (\S+)", run_example("sindy", tmp_path))
    assert float(ours) < float(default) / 2


def test_a_store_goes_through_a_local_cluster(tmp_path):
    printed = run_python(
        ROOT / "examples/zarr_store.py", "--series", "500", cwd=tmp_path
    )
    assert float(printed.split()[-1]) < 0.02


def test_a_log_gives_its_slope(tmp_path):
    rows = (f"2024-01-01T00:00:{k:02};{k / 2}".replace(".", ",") for k in range(30))
    (tmp_path / "log.csv").write_text("\n".join(["time;x", *rows]))
    lines = run_python(ROOT / "examples/csv_log.py", tmp_path / "log.csv").splitlines()
    assert lines[0] == "time,x value,x derivative,x std" and len(lines) == 31
    assert all(abs(float(line.split(",")[2]) - 0.5) < 1e-4 for line in lines[1:])


def test_a_log_ends_quietly_when_its_reader_does(tmp_path):
    (tmp_path / "log.csv").write_text("".join(f"{k},{k}\n" for k in range(30)))
    command = sys.executable, ROOT / "examples/csv_log.py", tmp_path / "log.csv"
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True) as process:
        process.stdout.close()
        assert "Traceback" not in process.stderr.read() and process.wait() == 0


@pytest.mark.parametrize(
    ("name", "label", "low", "high"),
    [
        ("heat", "Diffusivity:", 0.049, 0.051),
        ("gray_scott", "unaccounted for:", 0, 1e-3),
        ("kuramoto_sivashinsky", "unaccounted for:", 0, 1e-3),
        ("flow", "in the viscosity:", -3.73, -3.65),
        ("control_loop", "factor of:", 3, 100),
    ],
)
def test_a_simulation_gives_the_figure_that_it_should(name, label, low, high, tmp_path):
    assert low <= figure_after(label, name, tmp_path) < high


def test_burgers_equation_is_found_in_a_noisy_field(tmp_path):
    found = dict(re.findall(r"(.*): (\S+)", run_example("discover_burgers", tmp_path)))
    assert {k: float(x) for k, x in found.items()} == pytest.approx(
        {"u_xx": 0.1, "u u_x": -1}, 0.05
    )
