import jax
import numpy as np
import pytest

import jaxdiff as jd

from ..helpers import assert_close, central_difference

TURN = 2 * np.pi


def grid(n):
    return np.arange(n) * TURN / n


@pytest.mark.parametrize("n", [32, 33])
def test_the_error_on_an_analytic_function_is_rounding(n):
    x = grid(n)
    u = np.exp(np.sin(x))
    assert_close(jd.Fourier(TURN)(u), np.cos(x) * u, 1e-14)
    assert_close(
        jd.Fourier(TURN / 2, 2)(u), 4 * (np.cos(x) ** 2 - np.sin(x)) * u, 1e-13
    )
    assert_close(
        jd.Fourier(TURN, 3)(np.exp(-2j * x)), (-2j) ** 3 * np.exp(-2j * x), 1e-12
    )


@pytest.mark.parametrize("factor", [1, 1j])
def test_the_nyquist_mode_is_a_cosine(factor):
    u = factor * (-1.0) ** np.arange(8)
    assert_close(jd.Fourier(TURN)(u), 0, 1e-14)
    assert_close(jd.Fourier(TURN, 2)(u), -16 * u)


def test_the_cutoff_keeps_its_own_mode_and_drops_the_next():
    x = grid(32)
    smooth = jd.Fourier(0.7, 0, cutoff=3 / 0.7)
    assert_close(smooth(1 + np.sin(3 * x) + np.cos(4 * x)), 1 + np.sin(3 * x))


def test_the_antiderivative_includes_the_mean():
    x = grid(32)
    assert_close(jd.Fourier(TURN, -1)(2 + np.sin(3 * x)), 2 * x - np.cos(3 * x) / 3)
    assert_close(jd.Fourier(TURN, -2)(2 + np.sin(3 * x)), x**2 - np.sin(3 * x) / 9)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize(
    ("extension", "rate", "phase"),
    [
        ("odd", 1.5, 0),
        ("even", 1.5, np.pi / 2),
        (("odd", "even"), 1.25, 0),
        (("even", "odd"), 1.25, np.pi / 2),
    ],
)
def test_an_extension_makes_a_part_of_a_wave_periodic(extension, rate, phase, uneven):
    x = np.linspace(0, TURN, 21)
    x += 0.2 * uneven * np.sin(x)
    operator = jd.Fourier(TURN, extension=extension, points=x if uneven else None)
    assert_close(
        operator(np.sin(rate * x + phase)), rate * np.cos(rate * x + phase), 1e-11
    )


def test_uneven_samples_reach_rounding_too(rng):
    x = np.sort(rng.uniform(1, 1 + TURN, 400))
    u = np.exp(np.sin(x))
    assert_close(jd.Fourier(TURN, points=x)(u), np.cos(x) * u, 1e-11)
    assert_close(
        jd.Fourier(TURN, -1, points=x)(2 + np.cos(x)), 2 * (x - x[0]) + np.sin(x)
    )


def test_uneven_samples_get_the_weighted_least_squares_series(rng):
    x, u = grid(30) + rng.uniform(0, 0.2, 30), rng.normal(size=30)
    k = np.arange(-6, 7)
    basis, steps = np.exp(1j * np.outer(x, k)), np.diff(x, append=x[0] + TURN)
    root = np.sqrt(steps + np.roll(steps, 1))
    coefficients = np.linalg.lstsq(root[:, None] * basis, root * u)[0]

    def slope(x):
        return jd.Fourier(TURN, points=x, modes=6)(u)

    assert_close(slope(x), (basis @ (1j * k * coefficients)).real, 1e-12)
    expected = central_difference(slope, x, np.cos(x))
    assert_close(jax.jvp(slope, (x,), (np.cos(x),))[1], expected, 1e-6)


def test_a_series_that_the_points_cannot_pin_down_is_nan(rng):
    operator = jd.Fourier(TURN, points=np.linspace(0, 2, 60), modes=25)
    assert np.isnan(operator(rng.normal(size=60))).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(length=0), "length must be positive"),
        (dict(cutoff=-1), r"cutoff .* \(0, inf\)"),
        (dict(extension="mirror"), "extension must be one of"),
        (dict(modes=3), "modes goes with points"),
        (dict(points=[0, 1, 1]), "repeats the value 1 at index 2"),
        (dict(points=[2, 1, 0]), "descend"),
        (dict(points=[0, 2, 4]), "endpoint out"),
        (dict(points=[0, 0.1, 0.2]), "too wide"),
        (dict(points=[0, 1, 2], modes=2), "from 0 to 1"),
        (dict(points=[0, 1, 2], extension="odd"), "must agree"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jd.Fourier(**{"length": 4} | arguments)
