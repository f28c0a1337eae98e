"""With the real optimiser, in float32, on thousands of samples. See `as_users.py`."""

import json

import pytest

from .helpers import run_python

# The tolerance of each job. Those above 1e-3 are held to a truth that noise hides.
KERNELS = {
    "chain": 1e-3,
    "interior_point": 1e-3,
    "sine_series": 1e-3,
    "convolution": 1e-3,
    "kalman": 1e-3,
}
OTHERS = {
    "shared_chain": 1e-3,
    "steady_chain": 1e-3,
    "robust": 0.03,
    "resampling": 1e-3,
    "windows": 1e-3,
    "tracker": 1e-3,
}
MAIN_JOB = {"differentiate": 0.06}


@pytest.mark.parametrize(
    ("form", "jobs"),
    [
        ("cpu", KERNELS),
        pytest.param("cpu", OTHERS | MAIN_JOB, marks=pytest.mark.slow),
        pytest.param("accelerator", KERNELS | OTHERS, marks=pytest.mark.slow),
        pytest.param("accelerator", MAIN_JOB, marks=pytest.mark.slow),
    ],
)
def test_results_agree_with_scipy_statsmodels_or_calculus(form, jobs):
    printed = run_python("-m", "tests.as_users", form, *jobs, optimised=True)
    errors = json.loads(printed)
    assert {k: errors[k] for k, most in jobs.items() if not errors[k] < most} == {}
