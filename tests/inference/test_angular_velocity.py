import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation, RotationSpline

import jaxdiff as jd
from benchmarks.accuracy.motions import coning, measured, tumbling

from ..helpers import assert_close, central_difference, count_compilations, export

pytestmark = pytest.mark.xdist_group("rotations")
slow = pytest.mark.slow
T = np.arange(400) * 0.02


def rts(cutoff=1.2):
    return jd.RTS(3, cutoff=cutoff)


def spin(q, t=T, **options):
    return jd.angular_velocity(
        q, t, **{"scalar_first": True, "method": rts()} | options
    )


def rms(x):
    return np.sqrt(np.mean(np.asarray(x) ** 2))


def as_rotation(q):
    return Rotation.from_quat(np.array(q), scalar_first=True)


@pytest.fixture(scope="module")
def flips():
    """A body that turns end over end, through the poles of any Euler angles."""
    truth, rate = tumbling(T)
    return measured(truth, 0.01, np.random.default_rng(0)), truth, rate


def test_about_a_fixed_axis_it_is_the_smoother_of_the_unwrapped_angle(rng):
    angle, axis = 40 * T + 9 * np.sin(T) + 0.01 * rng.normal(size=400), [0.6, 0, -0.8]
    q = measured(Rotation.from_rotvec(np.outer(angle, axis)), 0, rng)
    est, expected = spin(q * rng.uniform(0.1, 9, (400, 1))), rts()(angle, T)
    assert_close(est.derivative, np.outer(expected.derivative, axis), 1e-8)
    smooth = Rotation.from_rotvec(np.outer(expected.value, axis))
    assert (as_rotation(est.value) * smooth.inv()).magnitude().max() < 3e-3
    assert (np.sum(est.value[1:] * est.value[:-1], 1) > 0).all()


def test_exact_samples_agree_with_scipys_spline():
    truth, rate = coning(T)
    est = spin(truth.as_quat(scalar_first=True), method=rts(100.0))
    assert_close(est.derivative[9:-9], RotationSpline(T, truth)(T, 1)[9:-9], 1e-6)
    assert_close(est.derivative, rate, 1e-3)


@pytest.mark.parametrize("method", [rts, pytest.param(lambda: None, marks=slow)])
def test_turning_either_frame_only_turns_the_result(flips, method):
    q, (world, body) = flips[0], Rotation.from_rotvec([[1, -2, 0.5], [-0.3, 1, 2]])
    est = spin(q, method=method())
    turned = spin(
        -(world * as_rotation(q) * body).as_quat(scalar_first=True), method=method()
    )
    assert_close(turned.derivative, body.inv().apply(np.array(est.derivative)), 1e-8)
    assert_close(turned.std, est.std, 1e-7)
    expected = world * as_rotation(est.value) * body
    assert (as_rotation(turned.value) * expected.inv()).magnitude().max() < 1e-8


@pytest.mark.parametrize("method", [rts, pytest.param(lambda: None, marks=slow)])
def test_wild_samples_and_gaps_do_little_harm(flips, rng, method):
    (q, truth, rate), wild = flips, [0, 50, 51, 52, 130, 399]
    clean = rms(spin(q, method=method()).derivative - rate)
    q = q.copy()
    q[wild], q[200:225, 1] = rng.normal(size=(6, 4)), np.nan
    est = spin(q, method=method())
    assert est.ok and not est.weights[np.array(wild)].any() and est.weights.sum() > 360
    assert rms(est.derivative - rate) < 1.6 * clean < 0.06
    assert np.mean(abs(est.derivative - rate) < 1.96 * est.std) > 0.88
    assert rms((as_rotation(est.value) * truth.inv()).magnitude()) < 0.01


@pytest.mark.parametrize(
    "method", [lambda: rts(9.0), pytest.param(lambda: None, marks=slow)]
)
def test_a_quick_movement_is_no_wild_sample(rng, method):
    nod = np.exp(-(((T - 4) / 0.06) ** 2))
    q = measured(Rotation.from_rotvec(np.outer(nod, [0, 0, 1])), 0.002, rng)
    assert_close(
        spin(q, method=method()).derivative[:, 2], -2 * (T - 4) / 0.06**2 * nod, 0.2
    )


def test_uneven_and_repeated_times_in_a_spin_make_no_wild_samples(rng):
    for t in np.sort(rng.uniform(0, 8, 400)), np.repeat(T[::2], 2):
        est = spin(
            measured(Rotation.from_rotvec(np.outer(t, [0, 0, 15])), 0.01, rng), t
        )
        assert (
            est.weights.all() and rms(est.derivative - np.array([[0, 0, 15.0]])) < 0.06
        )


def test_whole_turns_in_a_gap_are_counted(rng):
    truth, rate = tumbling(T, (0.5, 0.2, 15.0))
    kept = (T < 3) | (T > 4)
    est = spin(measured(truth, 0.005, rng)[kept], T[kept], method=rts(4.0))
    assert rms(est.derivative - rate[kept]) < 0.1


def test_the_order_and_units_of_the_times_do_not_matter(flips, rng):
    q, order = flips[0], rng.permutation(400)
    est = spin(q[order], 1e9 + 1000 * T[order], method=rts(1.2e-3))
    assert_close(1000 * est.derivative, spin(q).derivative[order], 1e-6)


def test_a_new_length_compiles_nothing(flips):
    spin(flips[0])
    with count_compilations() as compiled:
        spin(flips[0][:333], T[:333])
    assert not compiled


def test_bad_input_is_named(flips):
    q = flips[0].copy()
    with pytest.raises(TypeError, match="need scalar_first"):
        jd.angular_velocity(q, T)
    with pytest.raises(ValueError, match=r"shape \(400, 3\).*from_euler"):
        spin(q[:, :3])
    with pytest.raises(ValueError, match="frame must be one of"):
        spin(q, frame="lab")
    with pytest.raises(TypeError, match="Pass a smoother with its settings"):
        spin(q, method=jd.RTS)
    with pytest.raises(ValueError, match="sigma has shape"):
        spin(q, sigma=abs(q))
    with pytest.raises(ValueError, match="has 2 observed samples"):
        spin(np.where(T[:, None] < 0.03, q, np.nan))
    for value, words in (0, "is zero"), (np.inf, "is infinite"):
        q[7] = value
        with pytest.raises(ValueError, match=f"q at index 7 {words}"):
            spin(q[:], T[::-1])


@slow
def test_every_form_and_frame_gives_the_same_motion(flips):
    q, est = flips[0], spin(flips[0])
    last = spin(np.roll(q, -1, 1), scalar_first=False, frame="world")
    assert_close(last.value, np.roll(est.value, -1, 1))
    assert_close(
        last.derivative, as_rotation(est.value).apply(np.array(est.derivative))
    )
    matrices = as_rotation(q).as_matrix()
    for given in as_rotation(q), matrices @ (np.eye(3) + 0.03 * np.ones((3, 3))):
        found = jd.angular_velocity(given, T, method=rts())
        assert_close(found.derivative, est.derivative, 1e-8)
        assert_close(found.value, as_rotation(est.value).as_matrix(), 1e-8)
    assert found.to_xarray().value.dims == ("time", "row", "column")
    assert found.to_pandas().value.shape == (400, 9)
    for factor, words in ([1, 1, -1], "a reflection"), (1.5, "far from a rotation"):
        with pytest.raises(ValueError, match=f"index 0 is {words}"):
            jd.angular_velocity(matrices * factor, T, method=rts())


@slow
@pytest.mark.parametrize("motion", [coning, tumbling])
def test_by_default_it_beats_the_best_rts_of_the_quaternions(motion, rng):
    truth, rate = motion(T)
    q = measured(truth, 0.01, rng)
    q *= np.cumprod(np.r_[1, np.sign(np.sum(q[1:] * q[:-1], 1))])[:, None]

    def plain(cutoff):
        p, d = (np.array(x) for x in jax.tree.leaves(rts(cutoff)(q, T))[:2])
        turn = p[:, :1] * d[:, 1:] - d[:, :1] * p[:, 1:] - np.cross(p[:, 1:], d[:, 1:])
        return rms(2 * turn / np.sum(p * p, 1, keepdims=True) - rate)

    est = spin(q, method=None)
    assert rms(est.derivative - rate) < min(map(plain, np.geomspace(0.4, 5, 20)))
    assert_close(spin(q, method=est.method).derivative, est.derivative, 1e-2)


@slow
@pytest.mark.parametrize(
    "method",
    [
        lambda: None,
        lambda: jd.SavitzkyGolay(41, 4),
        lambda: jd.RobustRTS(2, cutoff=1.5),
    ],
)
def test_any_smoother_serves_and_gives_results_between_the_samples(flips, method):
    q, truth, rate = flips
    est = spin(q[::2], T[::2], method=method(), at=T[1:-1:2])
    assert rms(est.derivative - rate[1:-1:2]) < 0.12
    assert rms((as_rotation(est.value) * truth[1:-1:2].inv()).magnitude()) < 0.015
    assert (est.std is None) == (method() is not None and method()(T).std is None)


@slow
def test_labels_come_back_and_sigma_sets_the_band(flips):
    index = pd.Timestamp("2026-01-01") + pd.to_timedelta(T, "s")
    frame = pd.DataFrame(flips[0], index.rename("when"), list("wxyz"))
    table = spin(frame, None, sigma=0.01).to_pandas()
    assert table.index.equals(index)
    assert_close(table.derivative.to_numpy(), spin(flips[0]).derivative, 1e-6)
    wider = spin(xr.DataArray(frame), None, sigma=0.03).to_xarray()
    assert wider["std"].dims == ("when", "axis")
    assert_close(wider["std"].values, 3 * table["std"].to_numpy(), 1e-6)


@slow
def test_gradients_are_right_and_a_bad_body_spoils_no_other(flips, rng):
    q, t = flips[0][:40], T[:40]

    def loss(inputs):
        est = spin(inputs[0], inputs[1], method=rts(inputs[2]))
        return jnp.sum(jnp.sin(est.derivative)) + jnp.sum(est.value**3 + est.std[:, :1])

    point, direction = (q, t, 3.0), (rng.normal(size=q.shape), T[:40] ** 2, 1.0)
    both = jax.jit(jax.vmap(jax.value_and_grad(loss), ((0, None, None),)))

    def found(point):
        return jax.tree.map(
            lambda x: x[0], both((np.stack([point[0], 0 * q]), *point[1:]))
        )

    slope = sum(np.vdot(*x) for x in zip(found(point)[1], direction, strict=True))
    assert_close(
        slope, central_difference(lambda x: found(x)[0], point, direction), 1e-5
    )
    assert np.isnan(both((np.stack([q, 0 * q]), t, 3.0))[0][1])
    export(lambda q: spin(q, t).derivative, q)


@slow
def test_float32_takes_rest_held_readings_and_a_long_run(float32, rng):
    still = spin(np.tile([0.5, 0.5, -0.5, 0.5], (400, 1)), method=None)
    assert still.ok and abs(still.derivative).max() < 1e-5
    truth, rate = coning(T)
    held = spin(measured(truth, 0.002, rng)[np.arange(400) // 4 * 4], method=None)
    assert rms(held.derivative - rate) < 0.06
    t = 1.7e9 + np.arange(200_000) * 0.01
    truth, rate = coning(t - t[0], 1.0, 9.0)
    est = spin(measured(truth, 0.001, rng), t, method=rts(5.0))
    assert rms(est.derivative - rate) < 0.02
    assert rms((as_rotation(est.value) * truth.inv()).magnitude()) < 0.002
