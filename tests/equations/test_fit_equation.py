from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import block_diag

import jaxdiff as jd
from benchmarks.accuracy.systems import ODES, PDES, field, noisy
from jaxdiff._equations.whitening import whitening_of

from ..helpers import assert_close, export

pytestmark = pytest.mark.xdist_group("equations")
slow = pytest.mark.slow
T = np.linspace(0, 8, 160)
GROWTH = 2 / (1 + 9 * np.exp(-1.2 * T))
START, TRUTH = {"rate": 0.1, "room": 9.0}, {"rate": 1.2, "room": 2.0}


def logistic(y, D, p):
    return D(y, 1) - p["rate"] * D(y * (1 - y / p["room"]), 0)


def settling(y, D, rate):
    return logistic(y, D, {"rate": rate, "room": 2})


def grown(seed, noise=0.05):
    return GROWTH + noise * np.random.default_rng(seed).normal(size=160)


def scores(fit, truth=TRUTH):
    assert fit.ok
    each = jax.tree.map(
        lambda p, x, s: (np.asarray(p) - x) / np.asarray(s), fit.params, truth, fit.std
    )
    return np.hstack(jax.tree.leaves(each))


@cache
def solved(name):
    system = ODES[name]
    return system, system.solve(system.truth, system.first)


def test_error_bars_are_honest_and_near_those_of_the_exact_solution():
    fits = [jd.fit_equation(logistic, START, grown(seed), T) for seed in range(40)]
    z = np.array(list(map(scores, fits)))
    assert (abs(z.mean(0)) < 0.5).all() and (abs(z.std(0) - 1) < 0.3).all()
    # The Cramér-Rao bound, with the first state unknown too.
    curve = jax.jacfwd(lambda p: p[1] / (1 + p[2] * jnp.exp(-p[0] * T)))
    slopes = curve(np.array([1.2, 2, 9]))
    bound = 0.05 * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))[:2]
    spreads = np.mean([np.sqrt(np.diag(x.cov)) for x in fits], 0)
    assert (spreads > 0.9 * bound).all() and (spreads < 1.4 * bound).all()
    assert_close(np.mean([x.noise for x in fits]), 0.05, 0.1)


def test_units_do_not_matter():
    plain = jd.fit_equation(logistic, START, grown(0), T)
    start = {"rate": 0.1 / 3600, "room": 9e-6}
    scaled = jd.fit_equation(logistic, start, 1e-6 * grown(0), 1e9 + 3600 * T)
    assert_close(scaled.params["rate"] * 3600, plain.params["rate"], 1e-6)
    assert_close(scaled.std["room"] * 1e6, plain.std["room"], 1e-6)


def test_exact_samples_give_the_parameters():
    fit = jd.fit_equation(logistic, START, GROWTH, T)
    assert fit.ok
    assert_close([fit.params["rate"], fit.params["room"]], [1.2, 2], 1e-5)


def test_an_equation_that_does_not_fit_is_reported():
    with pytest.warns(RuntimeWarning, match="does not fit"):
        fit = jd.fit_equation(logistic, START, grown(0) + 0.3 * np.sin(3 * T), T)
    assert fit.status == jd.Status.not_converged and fit.misfit > 3


def test_whitening_by_blocks_is_that_of_the_dense_covariance(rng):
    lower = block_diag(*rng.normal(size=(3, 4, 4))) + 4 * np.eye(12)
    lower[4:, :8] += block_diag(*rng.normal(size=(2, 4, 4)))
    cov, r = lower @ lower.T, rng.normal(size=12)
    blocks, k = cov.reshape(3, 4, 3, 4), np.arange(3)
    whiten = whitening_of(blocks[k, :, k], blocks[k, :, k - 1])
    found = whiten.transposed(whiten(r.reshape(3, 4, 1))[..., 0])
    assert_close(found.ravel(), np.linalg.solve(cov, r), 1e-4)


@slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", ODES)
def test_odes_are_found_from_poor_starts_in_heavy_noise(name):
    system, clean = solved(name)
    truth = np.array(system.truth)
    z = [
        scores(jd.fit_equation(system.equation, start, y, system.t), truth)
        for start in (np.full(len(truth), x) for x in (0.1, 3))
        for y in (noisy(clean, 0.2, seed, 0) for seed in range(5))
    ]
    assert np.max(np.abs(z)) < 3.5


@slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", PDES)
def test_pdes_are_found_in_heavy_noise_with_holes(name, rng):
    (equation, truth), (clean, x, t) = PDES[name], field(name)
    u = np.where(rng.random(clean.shape) < 0.1, np.nan, noisy(clean, 0.2, 0))
    u[100:130, 40:70] = np.nan
    labelled = xr.DataArray(u, {"x": x, "t": t})
    fit = jd.fit_equation(
        equation, np.zeros(len(truth)), labelled, periodic=(True, False)
    )
    assert abs(scores(fit, np.array(truth))).max() < 3.5
    np.testing.assert_allclose(fit.params, truth, 0.05)


@slow
def test_each_component_has_its_own_noise(rng):
    system, clean = solved("Lotka-Volterra")
    y = clean + np.array([[0.01, 0.5]]) * rng.normal(size=clean.shape)
    fit = jd.fit_equation(system.equation, np.ones(4), pd.DataFrame(y, system.t))
    assert abs(scores(fit, np.array(system.truth))).max() < 3.5
    np.testing.assert_allclose(fit.noise, [0.01, 0.5], 0.25)


@slow
def test_what_the_data_cannot_fix_gets_a_huge_error():
    def redundant(y, D, p):
        return logistic(y, D, {"rate": p[0] * p[1], "room": p[2] + 0 * p[3]})

    fit = jd.fit_equation(redundant, np.ones(4), grown(0), T)
    assert (fit.std[np.array([0, 1, 3])] > 100).all()
    assert abs(fit.params[2] - 2) < 3 * fit.std[2] < 0.1


@slow
@pytest.mark.filterwarnings("ignore:.*(not fit|not converge)")
@pytest.mark.parametrize("seed", range(8))
def test_a_steady_state_does_not_fix_a_rate(seed):
    fit = jd.fit_equation(settling, 0.5, 2 + grown(seed) - GROWTH, T)
    assert not fit.ok or abs(fit.params - 1.2) < 3.5 * fit.std


@slow
@pytest.mark.usefixtures("float32")
def test_uneven_times_gaps_and_nan_at_the_ends_in_float32(rng):
    t = np.sort(rng.uniform(0, 8, 300))
    t = t[(t < 4) | (t > 5)]
    y = 2 / (1 + 9 * np.exp(-1.2 * t)) + 0.05 * rng.normal(size=len(t))
    y[:3] = y[-9:] = y[40:44] = np.nan
    fit = jd.fit_equation(logistic, START, y, t + 1.7e9)
    assert abs(scores(fit)).max() < 3.5 and fit.std["rate"] < 0.05


@slow
@pytest.mark.usefixtures("float32")
def test_a_long_run_keeps_gaining_precision(rng):
    def spring(y, D, k):
        return D(y, 2) + k * D(y, 0)

    t = np.arange(50_000) * 0.1
    fit = jd.fit_equation(spring, 5.0, np.sin(t) + 0.2 * rng.normal(size=len(t)), t)
    assert abs(scores(fit, 1.0)) < 3.5 and fit.std < 1e-3


@slow
def test_gradients_match_differences(rng):
    def rate(y, room):
        def equation(y, D, k):
            return logistic(y, D, {"rate": k, "room": room})

        return jd.fit_equation(equation, 1.0, y, T, width=2.0, sigma=0.05).params

    y, change = grown(0), rng.normal(size=160)
    rate, slopes = jax.jit(rate), jax.jit(jax.grad(rate, (0, 1)))(y, 2.0)
    along = rate(y + 1e-3 * change, 2.0) - rate(y - 1e-3 * change, 2.0)
    assert_close(slopes[0] @ change, along / 2e-3, 0.02)
    assert_close(slopes[1], (rate(y, 2.001) - rate(y, 1.999)) / 2e-3, 0.02)


@slow
def test_a_bad_data_set_in_a_batch_spoils_no_other():
    def fit(y):
        return jd.fit_equation(logistic, START, y, T)

    batch = np.stack([grown(0), np.full(160, np.nan), grown(1)])
    batch[2, 7] = np.inf
    found = jax.vmap(fit)(batch)
    assert found.status.tolist() == [
        0,
        jd.Status.too_few_samples,
        jd.Status.invalid_input,
    ]
    assert np.isnan(found.params["rate"][1:]).all()
    assert_close(found.params["rate"][0], fit(batch[0]).params["rate"], 1e-6)
    shared = jax.grad(lambda x: jax.vmap(fit)(batch + x).params["room"][0])(0.0)
    assert 0.7 < shared < 1.3
    export(lambda y: fit(y).params, batch[0])


@slow
def test_a_chance_fit_of_twenty_samples_does_not_shrink_the_error_bars():
    sets = (grown(seed)[::8] for seed in range(100))
    fits = [jd.fit_equation(logistic, TRUTH, y, T[::8]) for y in sets]
    assert np.mean(np.abs([scores(x) for x in fits if x.ok]) < 1.96) > 0.88


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"equation": 3}, TypeError, "function of"),
        ({"start": {}}, ValueError, "no parameters"),
        ({"start": {"rate": np.nan, "room": 1}}, ValueError, "rate"),
        ({"u": GROWTH[:9], "coordinates": T[:9]}, ValueError, "12 samples"),
        ({"u": GROWTH + 0j}, TypeError, "complex"),
        ({"u": np.r_[GROWTH[1:], np.inf]}, ValueError, "159"),
        ({"coordinates": T[1:]}, ValueError, "159 entries"),
        ({"coordinates": None}, TypeError, "coordinates"),
        ({"width": 0.1}, ValueError, "9 steps"),
        ({"sigma": [1, 2]}, ValueError, "sigma has shape"),
        ({"equation": lambda y, D, p: y - p["rate"]}, ValueError, "through D"),
        ({"equation": lambda y, D, p: D(y, 1) - y}, TypeError, "through D"),
    ],
)
def test_bad_input_is_named(change, error, message):
    given = {"equation": logistic, "start": START, "u": GROWTH, "coordinates": T}
    with pytest.raises(error, match=message):
        jd.fit_equation(**given | change)
