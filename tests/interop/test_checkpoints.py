"""Leaves in users' own checkpoints. The release 367893e wrote those in the folder."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxdiff as jd

from ..helpers import assert_close, results

pytestmark = pytest.mark.usefixtures("float32")
OLD = Path(__file__).with_name("checkpoints")
LITERAL = {
    "RTS": lambda: jd.RTS(cutoff=2.0),
    "Mixture": lambda: jd.Mixture([jd.RTS(cutoff=2), jd.Butterworth(cutoff=1)]),
    "TotalVariation": lambda: jd.TotalVariation(gamma=1.0),
    "FieldSmoother": lambda: jd.FieldSmoother((1.0, 2.0)),
    "Kalman": lambda: jd.Kalman(scalars()),
    "Luenberger": lambda: jd.Luenberger(scalars(), poles=[0.5]),
    "RobustKalman": lambda: jd.RobustKalman(scalars(), measurement=jd.Huber(2.0)),
}


def scalars():
    return jd.LinearModel(A=1, C=1, Q=2, R=3, m0=0, P0=4)


@pytest.mark.parametrize("make", LITERAL.values(), ids=LITERAL)
def test_a_literal_start_gives_the_same_leaves_under_any_transform(make):
    def build():
        return jd.trainable(make())

    layer = build()
    for other in (jax.jit(build)(), jax.eval_shape(build)):
        assert jax.tree.structure(other) == jax.tree.structure(layer)
    assert all(x.size and not x.any() for x in jax.tree.leaves(layer))


def test_weight_decay_leaves_the_start_alone():
    layer = jax.jit(lambda: jd.trainable(jd.RTS(cutoff=2.0)))()
    decay = optax.add_decayed_weights(0.5)
    still = jax.tree.map(jnp.zeros_like, layer)
    updates = decay.update(still, decay.init(layer), layer)[0]
    assert optax.apply_updates(layer, updates).method.cutoff == 2


def test_an_old_layer_that_was_built_under_jit_loads_as_the_manual_says():
    template = jax.jit(jd.trainable)(jd.RTS(cutoff=2.0))
    layer = eqx.tree_deserialise_leaves(OLD / "layer_built_under_jit.eqx", template)
    assert_close(jd.trainable(layer).method.cutoff, 2 * np.exp(0.5), 1e-6)


def test_an_old_layer_with_empty_leaves_loads_as_the_manual_says():
    def skip_empty(file, _):
        leaf = jnp.load(file)
        return leaf if leaf.size else skip_empty(file, _)

    template = jd.trainable(scalars(), fixed=("A", "C"))
    path = OLD / "layer_of_scalars.eqx"
    model = eqx.tree_deserialise_leaves(path, template, skip_empty).method
    expected = tuple(x * np.exp(0.5) for x in (2, 3, 4))
    assert_close((model.Q, model.R, model.P0), expected, 1e-6)


@pytest.mark.parametrize("suffix", ["jd", "eqx"])
def test_a_tracker_goes_on_from_an_old_state(suffix):
    tracker, path = jd.Tracker(2, cutoff=2.0, lag=3), OLD / f"tracker_state.{suffix}"
    if suffix == "jd":
        state = jd.load(path)
    else:
        state = eqx.tree_deserialise_leaves(path, tracker.start())
    y = 100 + 0.03 * np.arange(2010) + 0.01 * (-1) ** np.arange(2010)
    for k in range(2000, 2010):
        state, now = tracker.step(state, y[k], 0.01)
        whole = jd.RTS(2, cutoff=2.0)(y[: k + 1], 0.01)
        assert_close(results(now), tuple(x[-4] for x in results(whole)), 2e-3)


def test_a_bound_step_can_be_pickled():
    tracker = jd.Tracker(1, cutoff=0.1)
    step, state = pickle.loads(pickle.dumps((tracker.step, tracker.start())))
    for reading in (0.0, 2.0, 4.0):
        state, now = step(state, reading, 1.0)
    assert_close(now.derivative, 2, 1e-5)


def test_labels_are_no_part_of_the_structure_but_survive_a_pickle(tmp_path):
    est = jd.RTS(1, cutoff=0.1)(pd.Series([0.0, 2, 4], [1, 2, 3]))
    jd.save(tmp_path / "est", est)
    change = jax.tree.map(jnp.subtract, est, jd.load(tmp_path / "est"))
    assert not any(x.any() for x in jax.tree.leaves(change))
    assert pickle.loads(pickle.dumps(est)).to_pandas().index.tolist() == [1, 2, 3]
    field = jd.FieldSmoother(0.1)(np.ones(9))
    assert jax.tree.structure(field) == jax.tree.structure(jax.tree.map(abs, field))


def _live(y):
    tracker = jd.Tracker(1, cutoff=0.1, lag=1)
    return tracker.step(tracker.start(), y[0], 1.0)[0]


EXPORTED = {
    "Estimate": jd.RTS(1, cutoff=0.1),
    "TrackerState": _live,
    "Posterior": lambda y: jd.Kalman(scalars()).filter(y),
    "Field": lambda y: jd.FieldSmoother(0.1, (False,))(y),
    "Cloud": pytest.param(lambda y: jd.smooth_points(y * y, y), marks=pytest.mark.slow),
    "GridSolution": lambda y: jd.Grid(9).poisson(y, jd.Dirichlet(0.0)),
    "methods": lambda y: jd.Mixture(
        [jd.TotalVariation(gamma=y[1]), jd.LearnedRTS(), jd.Wavelet(cutoff=y[2])]
    ),
}


@pytest.mark.parametrize("make", EXPORTED.values(), ids=EXPORTED)
def test_an_exported_function_can_be_serialised(make):
    y, function = np.arange(9, dtype=np.float32), jax.jit(lambda y: make(y))
    again = jax.export.deserialize(jax.export.export(function)(y).serialize()).call(y)
    expected = function(y)
    assert jax.tree.structure(again) == jax.tree.structure(expected)
    assert_close(again, expected, 1e-5)
