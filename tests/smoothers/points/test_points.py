import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import factorial

import jaxdiff as jd
from jaxdiff._smoothers.points.process import Points, deviance, farthest_points, fit

from ...helpers import assert_close, central_difference, count_compilations, export

pytestmark = pytest.mark.xdist_group("points")
slow = pytest.mark.slow


def wave(p, k=4):
    return np.sin(k * p[:, 0]) * np.cos(k / 2 * p[:, 1])


def error(cloud, p, k=4):
    truth = k * np.cos(k * p[:, 0]) * np.cos(k / 2 * p[:, 1])
    return np.sqrt(np.mean((cloud.derivative((1, 0)) - truth) ** 2)) / k


@pytest.fixture
def stations(rng):
    p = rng.uniform(size=(200, 2))
    return wave(p) + 0.05 * rng.normal(size=200), p


def kriged(z, p, lengths, ratio, at, orders):
    """The mean and variance of universal kriging with unit noise, by a dense solve."""

    def kernel(a, b):
        return ratio * jnp.exp(-jnp.sum(((a - b) / lengths) ** 2) / 2)

    def differentiated(function, argument):
        for axis in np.repeat([0, 1], orders):

            def function(*x, inner=function, axis=axis):
                return jax.jacfwd(inner, argument)(*x)[..., axis]

        return function

    def table(function, a, b):
        return np.array(
            jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (0, None)))(a, b)
        )

    slope, terms = differentiated(kernel, 0), np.c_[np.ones(len(p)), p]
    system = np.block(
        [[table(kernel, p, p) + np.eye(len(p)), terms], [terms.T, np.zeros((3, 3))]]
    )
    trend = jax.vmap(differentiated(lambda x: jnp.append(1.0, x), 0))(at)
    right = np.c_[table(slope, at, p), trend].T
    weights = np.linalg.solve(system, right)
    prior = jax.jit(differentiated(slope, 1))(at[0], at[0])
    return z @ weights[:-3], prior - np.sum(weights * right, 0)


@pytest.mark.parametrize("orders", [(1, 0), (0, 0), (1, 1), (0, 2)])
@pytest.mark.slow_except("orders0")
def test_with_few_points_it_is_kriging(stations, rng, orders):
    (z, p), at = stations, rng.uniform(-0.3, 1.3, (9, 2))
    cloud = jd.smooth_points(z, p)
    assert cloud.ok and (cloud.weights == 1).all()
    ratio = cloud._surface.process.ratio
    mean, variance = kriged(z, p, cloud.lengths, ratio, at, orders)
    assert_close(cloud.derivative(orders, at), mean, 1e-5)
    assert_close(cloud.std(orders, at), cloud.noise * np.sqrt(variance), 1e-5)


def test_the_gradient_of_the_deviance_is_right_with_few_inducing_points(stations):
    z, p = stations
    points = Points(*map(jnp.asarray, (p, z, 1 + p[:, 0], 200)))
    point, direction = np.log([0.2, 0.3, 50]), np.array([1.0, -2, 0.7])

    @jax.jit
    @jax.numpy_dtype_promotion("standard")
    @jax.numpy_rank_promotion("allow")
    def both(x):
        return deviance(points, fit(points, farthest_points(points, point, 20), x), 0.0)

    expected = central_difference(lambda x: both(x)[0], point, direction, 1e-5)
    assert_close(both(point)[1] @ direction, expected, 1e-6)


def test_it_finds_the_noise_and_its_band_grows_away_from_the_data(stations, rng):
    z, p = stations
    cloud = jd.smooth_points(z, p)
    assert error(cloud, p) < 0.06 and 0.04 < cloud.noise < 0.06
    others = (jd.smooth_points(wave(p) + x, p) for x in rng.normal(0, 0.05, (8, 200)))
    assert np.mean([abs(x.value - wave(p)) < 1.96 * x.std() for x in others]) > 0.88
    away = cloud.std(0, np.c_[np.linspace(0.9, 3, 9), np.full(9, 0.5)])
    assert (np.diff(away) > 0).all() and away[-1] > 30 * away[0]


def test_units_origins_and_the_order_of_the_points_do_not_matter(stations, rng):
    (z, p), order = stations, rng.permutation(200)
    cloud = jd.smooth_points(z, p)
    other = jd.smooth_points(1e6 + 30 * z[order], (p * [1e-4, 1e5] + [7, 1e9])[order])
    assert_close(other.derivative((1, 1)), 3 * cloud.derivative((1, 1))[order], 1e-5)
    assert_close(other.std((0, 1)), 3e-4 * cloud.std((0, 1))[order], 1e-5)


def test_outliers_fill_values_and_missing_samples_do_little_harm(stations, rng):
    (z, p), plain = stations, error(jd.smooth_points(*stations), stations[1])
    z[:10] += 2 * rng.choice([-1, 1], 10)
    z[10:16] = [-9999, -9999, 1e20, np.nan, np.nan, np.nan]
    cloud = jd.smooth_points(z, p)
    assert cloud.ok and error(cloud, p) < 1.5 * plain
    assert (cloud.weights[:16] < 0.01).all() and (cloud.weights[16:] == 1).all()


def test_a_fill_value_may_be_common(stations):
    z, p = stations
    cloud = jd.smooth_points(np.where(np.arange(200) < 70, -9999, z), p)
    assert error(cloud, p) < 0.1 and not cloud.weights[:70].any()


def test_a_narrow_peak_is_no_outlier(rng):
    p = rng.uniform(size=(250, 2))
    peak = np.exp(-60 * np.sum((p - 0.5) ** 2, 1))
    cloud = jd.smooth_points(peak + 0.003 * rng.normal(size=250), p)
    assert_close(cloud.value, peak, 0.02)


def test_distant_clusters_and_repeated_points_are_taken(rng):
    p = np.repeat(rng.uniform(size=(100, 2)) / 100 + np.arange(100)[:, None] % 2, 2, 0)
    cloud = jd.smooth_points(wave(p, 400) + 0.03 * rng.normal(size=200), p)
    assert cloud.ok and error(cloud, p, 400) < 0.12


def test_a_plane_comes_back_exactly(stations):
    cloud = jd.smooth_points(stations[1] @ [3, -2] + 5, stations[1])
    assert cloud.ok
    assert_close((cloud.derivative((1, 0)), cloud.derivative((0, 1))), (3, -2))


@pytest.mark.slow
def test_tables_with_dates_are_taken_and_a_new_length_compiles_nothing(stations):
    (z, p), start = stations, pd.Timestamp("2026-01-01")
    expected = jd.smooth_points(z, p).derivative((0, 1)) / 86400
    table = pd.DataFrame(
        {"x": p[:, 0], "when": start + pd.to_timedelta(p[:, 1], "D"), "z": z}
    )
    with count_compilations() as compiled:
        jd.smooth_points(z[:150], p[:150]).derivative((0, 1))
    assert not compiled
    cloud = jd.smooth_points(table.z, table[["x", "when"]])
    assert_close(
        cloud.derivative((0, 1), at=table[["when", "x"]][:5]), expected[:5], 1e-5
    )
    indexed = table.set_index(["x", "when"]).z
    found = jd.smooth_points(indexed).to_pandas((0, 1))
    assert found.index.equals(indexed.index)
    assert_close(found.derivative.to_numpy(), expected, 1e-5)
    array = table.to_xarray().set_coords(["x", "when"]).z
    assert_close(
        jd.smooth_points(array).to_xarray((0, 1)).derivative.values, expected, 1e-5
    )


def test_bad_input_is_named(stations):
    z, p = stations
    for flat in p[:, :1] * [1, -3] + 2, p * [1, 0]:
        with pytest.raises(ValueError, match="span 1 of their 2 dimensions"):
            jd.smooth_points(z, flat)
    with pytest.raises(ValueError, match="Transpose it"):
        jd.smooth_points(z, p.T)
    with pytest.raises(ValueError, match="columns of points must be from 1 to 4"):
        jd.smooth_points(z, np.tile(p, 3))
    with pytest.raises(ValueError, match=r"points is nan at index \(0, 1\)"):
        jd.smooth_points(z, np.where(p == p[0, 1], np.nan, p))
    with pytest.raises(ValueError, match="has 3 observed samples, but needs 5"):
        jd.smooth_points(np.where(np.arange(200) < 3, z, np.nan), p)
    with pytest.raises(ValueError, match=r"Pass \(M, 2\)"):
        jd.smooth_points(z, p).derivative((1, 0), at=[0.5, 0.5])


@slow
def test_sigma_is_absolute_and_one_that_is_too_small_is_reported(stations, rng):
    p = stations[1]
    sigma = np.where(np.arange(200) % 2, 0.01, 1.0)
    z = wave(p) + sigma * rng.normal(size=200)
    cloud = jd.smooth_points(z, p, sigma=sigma)
    assert error(cloud, p) < 0.03
    assert_close(cloud.noise, 0.01)
    with pytest.warns(RuntimeWarning, match="times sigma"):
        jd.smooth_points(z, p, sigma=sigma / 5)


@slow
def test_fine_detail_gets_more_inducing_points_or_a_status(float32, rng):
    p = rng.uniform(size=(2000, 2))
    z = wave(p, 30) + 0.05 * rng.normal(size=2000)
    cloud = jd.smooth_points(z, p + 4e6, inducing=64)
    assert cloud.ok and error(cloud, p, 30) < 0.08
    traced = jax.jit(lambda z: jd.smooth_points(z, p, inducing=64))(z)
    assert traced.status == jd.Status.not_converged


def slope_of_the_exact_process(z, p, lengths):
    """Along the first column, at the likeliest ratio of signal to noise.

    The kernel is the Taylor series of exp(u·v), to degree 8, times exp(−½|u|² − ½|v|²).
    A plane has a flat prior, so it is projected out.
    """
    dim, degrees = p.shape[1], np.arange(9)
    powers = np.array([k for k in itertools.product(*[degrees] * dim) if sum(k) <= 8])

    def features(x):
        u = ((x - 0.5) / lengths)[..., None]
        each = np.exp(-u * u / 2) * u**degrees / np.sqrt(factorial(degrees))
        return np.prod([each[:, j, powers[:, j]] for j in range(dim)], 0)

    plane, ratios = np.c_[p, np.ones(len(p))], np.geomspace(1, 1e5, 100)[:, None]
    both = np.c_[z, features(p)]
    tilts = np.linalg.lstsq(plane, both)[0]
    z, at_points = both[:, 0] - plane @ tilts[:, 0], both[:, 1:] - plane @ tilts[:, 1:]
    values, vectors = np.linalg.eigh(at_points.T @ at_points)
    force = z @ at_points @ vectors
    fits = force / (values + 1 / ratios)
    deviance = len(z) * np.log(z @ z - fits @ force) + np.log1p(ratios * values).sum(1)
    step = 1e-5 * np.eye(dim)[0]
    slopes = (features(p + step) - features(p - step)) / 2e-5 - tilts[0, 1:]
    return tilts[0, 0] + slopes @ (vectors @ fits[np.argmin(deviance)])


@slow
@pytest.mark.parametrize("dim", [1, 4])
def test_many_points_are_smoothed_as_well_as_by_the_exact_process(float32, rng, dim):
    p = rng.uniform(size=(20_000, dim))
    z, truth = np.sin(2 * p.sum(1)), 2 * np.cos(2 * p.sum(1))
    z += 0.1 * rng.normal(size=20_000)
    cloud = jd.smooth_points(z, p)
    found = np.asarray(cloud.derivative(np.eye(dim, dtype=int)[0]))
    exact = slope_of_the_exact_process(z, p, np.asarray(cloud.lengths))
    assert cloud.ok and np.sqrt(np.mean((found - exact) ** 2)) < 0.01
    # In four dimensions, the exact process is likeliest at this length.
    likeliest = slope_of_the_exact_process(z, p, 0.7)
    assert np.std(found - truth) < np.std(likeliest - truth) + 0.005


@slow
def test_gradients_are_a_linear_smoothers_and_a_bad_cloud_spoils_no_other(stations):
    z, p = (x[:50] for x in stations)

    def slope(z, p):
        cloud = jd.smooth_points(z, p)
        return cloud.derivative((1, 0), at=[[0.5, 0.5]])[0], cloud

    batch = np.stack([z, z]), np.stack([p, p * [1, 0]])
    both = jax.jit(jax.vmap(jax.value_and_grad(slope, (0, 1), has_aux=True)))
    (found, cloud), (weights, pulls) = both(*batch)
    assert cloud.status.tolist() == [0, jd.Status.too_few_samples] and np.isnan(
        found[1]
    )
    assert_close(weights[0] @ np.c_[z, p], [found[0], 1, 0], 1e-7)
    # Moving all the points is moving the place where the slope is asked for.
    curvature = cloud.derivative((2, 0), at=[[0.5, 0.5]])[0, 0]
    assert_close(pulls[0, :, 0].sum(), -curvature, 1e-3)
    assert_close(cloud.value[0], jd.smooth_points(z, p).value, 1e-5)
    export(lambda z: slope(z, p)[0], z)
