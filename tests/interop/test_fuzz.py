"""`jd.load` on its own files, with their headers changed at random."""

import copy
import json
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd

from .test_storage import SAVED

JUNK = [None, True, -1, 0, 3, 10**12, 1.5, "", "open", "RTS", "bool", "int64", "object"]
JUNK += [
    "complex64",
    "<U2",
    [],
    [2],
    [-1],
    [1, 1],
    [[]],
    {},
    {"tuple": []},
    {"list": [1]},
]


def parts(path):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(entries.pop("method.json")), entries


def write(path, header, entries):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (entries | {"method.json": json.dumps(header)}).items():
            archive.writestr(name, data)
    return path


def places(x):
    for key in (
        x if isinstance(x, dict) else range(len(x)) if isinstance(x, list) else ()
    ):
        yield x, key
        yield from places(x[key])


@pytest.mark.parametrize(
    "name",
    ["smoothers", "operators", "kalman", "h_infinity", "luenberger", "robust_kalman"],
)
def test_a_changed_header_gives_a_sound_method_or_a_value_error(name, rng, tmp_path):
    original, entries = parts(SAVED / f"{name}.jd")
    refused = 0
    for _ in range(300):
        header = copy.deepcopy(original)
        spots = list(places(header))
        (parent, key), (other, its) = (
            spots[k] for k in rng.integers(len(spots), size=2)
        )
        options = [JUNK[rng.integers(len(JUNK))], copy.deepcopy(other[its])]
        parent[key] = options[rng.integers(2)]
        try:
            method = jd.load(write(tmp_path / "changed", header, entries))
        except ValueError as error:
            assert "is damaged" in str(error) or "Upgrade" in str(error)
            refused += 1
            continue
        assert all(map(eqx.is_inexact_array, jax.tree.leaves(method)))
        assert isinstance(hash(jax.tree.structure(method)), int) and repr(method)
    assert 200 < refused < 300


def test_an_array_is_not_read_once_for_each_mention(tmp_path):
    jd.save(tmp_path / "one", jd.Mixture([jd.RTS(cutoff=np.ones(1000))]))
    header, entries = parts(tmp_path / "one")
    for field in header["method"]["fields"].values():
        field["tuple"] *= 500
    with pytest.raises(ValueError, match="mentioned twice"):
        jd.load(write(tmp_path / "many", header, entries))


@pytest.mark.parametrize(
    ("field", "value"),
    [("accuracy", 10**6), ("scheme", "sideways"), ("axis", 1.5), ("spacing", "1")],
)
def test_a_field_that_no_constructor_would_take_is_refused(field, value, tmp_path):
    jd.save(tmp_path / "good", jd.FiniteDifference(1.0))
    header, entries = parts(tmp_path / "good")
    header["method"]["fields"][field] = value
    with pytest.raises(ValueError, match=f"is damaged.*{field}"):
        jd.load(write(tmp_path / "bad", header, entries))


def test_nan_leaves_and_stacks_load_as_they_were_saved(tmp_path):
    model = jd.LinearModel(
        A=np.eye(2), C=[1, 0], Q=np.eye(2), R=1, m0=[0, 0], P0=np.eye(2)
    )
    partials = [jd.FiniteDifference(1.0, axis=k) for k in range(3)]
    methods = (
        jd.RTS(cutoff=1),
        jd.Luenberger(model, [[1], [0]]),
        jd.Fourier(2),
        jd.curl(*partials),
    )
    for method in methods:
        stack = jax.tree.map(lambda x: jnp.stack([x, -x, x * np.nan]), method)
        jd.save(tmp_path / "stack", stack)
        loaded = jd.load(tmp_path / "stack")
        assert jax.tree.structure(loaded) == jax.tree.structure(stack)
        np.testing.assert_equal(
            *(list(map(np.array, jax.tree.leaves(x))) for x in (loaded, stack))
        )


def test_an_estimate_that_was_saved_without_findings_opens(tmp_path):
    est = jd.RTS(1, cutoff=0.1)([0.0, 1.0, 2.0])
    jd.save(tmp_path / "new", est)
    header, entries = parts(tmp_path / "new")
    del header["method"]["fields"]["findings"]
    loaded = jd.load(write(tmp_path / "old", header, entries))
    assert loaded.findings is None and (loaded.derivative == est.derivative).all()
