import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd

from ...helpers import assert_close, central_difference, export, results

pytestmark = pytest.mark.xdist_group("Tracker")
TRACKERS = [jd.Tracker(2, cutoff=2.0), jd.Tracker(1, cutoff=2.0, lag=3)]
each = pytest.mark.parametrize("tracker", TRACKERS, ids=["causal", "lagged"])


@each
def test_entry_n_is_that_of_rts_on_the_samples_so_far(tracker, noisy):
    y, t = noisy[0], np.arange(60) * 0.03
    est = tracker(y, t)
    assert est.ok and np.isnan(est.value).sum() == max(tracker.order - tracker.lag, 0)
    for n in (3, 20, 58):
        seen = np.where(np.arange(60) <= n + tracker.lag, y, np.nan)
        whole = jd.RTS(tracker.order, cutoff=2.0)(seen, t)
        assert_close(*(tuple(x[n] for x in results(e)) for e in (est, whole)))


@pytest.mark.parametrize("cutoff", [1e-5, 300.0])
def test_a_lag_gives_the_first_entries_their_slope_at_any_cutoff(cutoff):
    t = np.maximum(np.arange(60) - 1, 0) * 0.03
    est = jd.Tracker(1, cutoff=cutoff, lag=3)(7 * t, t)
    assert_close(est.derivative, 7.0, 1e-6)


@each
def test_later_samples_change_no_digit(tracker, noisy, rng):
    (y, t), weights = noisy, rng.uniform(1, 2, 60)
    late = np.arange(60) > 20 + tracker.lag
    with jax.enable_x64(False):
        a = tracker(y + 1e6, t, weights=weights)
        b = tracker(
            np.where(late, -1e9 * y, y + 1e6), t + late * 5, weights=weights + 90 * late
        )
    for x, other in zip(results(a), results(b), strict=True):
        np.testing.assert_array_equal(x[:21], other[:21])


@each
def test_stepping_is_the_call_on_a_whole_array_and_survives_a_file(
    tracker, noisy, rng, tmp_path
):
    (y, t), weights = noisy, rng.uniform(1, 9, 60)
    y[[0, 9, 10]], y[30], t[41] = np.nan, np.inf, t[40]
    state, found = tracker.start(), []
    for reading, dt, weight in zip(y, np.diff(t, prepend=np.nan), weights, strict=True):
        state, now = tracker.step(state, reading, dt, weight=weight)
        found.append(now)
        if len(found) == 20:
            jd.save(tmp_path / "state", state)
            state = jd.load(tmp_path / "state")
    assert found[1].status == jd.Status.too_few_samples and np.isnan(found[1].value)
    stepped = tuple(np.array([results(now) for now in found[5:]]).T)
    whole = results(tracker(y, t, weights=weights))
    assert_close(stepped, tuple(x[5 - tracker.lag : 60 - tracker.lag] for x in whole))


@each
@pytest.mark.slow_except("causal")
def test_jit_vmap_and_grad_pass_by_early_entries_and_bad_series(tracker, noisy):
    y, t = noisy

    def score(x):
        method = jd.Tracker(tracker.order, cutoff=x[0], lag=tracker.lag)
        est = method(x[1] * y + y**2, t + x[2] * t**2)
        return jnp.sum(est.derivative[4:] ** 2 + est.std[4:]), est.status

    both = jax.jit(jax.vmap(jax.value_and_grad(score, has_aux=True)))
    x = np.array([[2, 1, 0.1], [-2, 1, 0.1]])
    (_, status), grads = both(x)
    assert status.tolist() == [jd.Status.ok, jd.Status.invalid_input]
    expected = [central_difference(lambda x: both(x)[0][0][0], x, e) for e in np.eye(3)]
    assert_close(grads[0], expected, 1e-6)
    assert export(score, x[0]).out_avals[0].shape == ()


@pytest.mark.slow
def test_a_scan_of_steps_has_a_gradient_and_ignores_a_bad_step(noisy):
    y, t = noisy
    steps = np.diff(t, prepend=0)

    @jax.jit
    @jax.value_and_grad
    def score(cutoff, steps):
        tracker = jd.Tracker(cutoff=cutoff)
        now = jax.lax.scan(
            lambda s, x: tracker.step(s, *x), tracker.start(), (y, steps)
        )[1]
        return jnp.sum(jnp.where(now.ok, now.derivative, 0) ** 2)

    assert_close(
        score(2.0, steps)[1],
        central_difference(lambda c: score(c, steps)[0], 2.0, 1.0),
        1e-6,
    )
    skipped = score(2.0, np.append(steps[:-1], -1))[0]
    assert_close(skipped, np.nansum(TRACKERS[0](y, t).derivative[:-1] ** 2))


@pytest.mark.slow
def test_tune_minimises_the_error_of_its_forecasts(noisy):
    y, t = noisy

    def error(cutoff):
        tracker = jd.Tracker(1, cutoff=cutoff)
        est = tracker(y, t)
        forecast = est.value[1:-1] + est.derivative[1:-1] * np.diff(t)[1:]
        return np.log(np.mean((y[2:] - forecast) ** 2)) / 2

    fit = jd.tune(jd.Tracker(1, cutoff=0.3), y, t)
    assert_close(fit.loss, error(fit.method.cutoff), 1e-8)
    assert fit.loss < min(error(fit.method.cutoff * k) for k in (0.9, 1.1))


def test_misuse_is_named():
    tracker = TRACKERS[0]
    state = tracker.step(tracker.start(), 1.0, -1.0)[0]
    with pytest.raises(ValueError, match=r"dt is -1"):
        tracker.step(state, 1.0, -1.0)
    with pytest.raises(ValueError, match="reading must be one real number"):
        tracker.step(state, [1.0, 2.0], 1.0)
    with pytest.raises(TypeError, match="order 1 and lag 3"):
        TRACKERS[1].step(state, 1.0, 1.0)
