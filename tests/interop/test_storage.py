import json
import os
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxdiff as jd

SAVED = Path(__file__).with_name("saved")


def methods():
    """The files in `saved` hold these. Add to both, and change neither."""
    eye = np.eye(2)
    model = jd.LinearModel(
        0.9 * eye, 2 * eye, 3 * eye, 4 * eye, [5, 6], 7 * eye, [0, 1]
    )
    smoothers = [
        jd.RTS(3, cutoff=[2, 3]),
        jd.AdaptiveRTS(
            cutoff=2, adaptation=3, resonance=4, tone=5, correlation=0.5, resolution=6
        ),
        jd.RobustRTS(1, cutoff=2, huber=3, process_huber=4, noise=5),
        jd.TotalVariation(2, gamma=2, huber=3, blur=4, solver=jd.ProximalGradient(9)),
        jd.Butterworth(3, cutoff=2),
        jd.KernelSmoothing("median", width=2, iterations=3),
        jd.IteratedDifference(4, iterations=2),
        jd.FourierLowpass(cutoff=2),
        jd.RadialBasis(width=2, damping=3),
        jd.Wavelet(3, cutoff=2, threshold=5),
        jd.LocalLinearDynamics(3, width=2),
        jd.SlidingPolynomial(4, width=2),
        jd.SavitzkyGolay(7, 3, blur=2),
        jd.Spline(5, bound=2),
    ]
    stencil = jd.FiniteDifference([0, 1, 3, 4, 7], 2, boundary=("even", "odd"))
    return {
        "smoothers": jd.Mixture(smoothers, range(len(smoothers))),
        "operators": 2 * stencil @ jd.Fourier(3) + jd.Chebyshev((1, 2)) - jd.Identity(),
        "kalman": jd.Kalman(model, parallel=True),
        "robust_kalman": jd.RobustKalman(model, measurement=jd.Huber(1.5)),
        "luenberger": jd.Luenberger(model, eye / 4),
        "h_infinity": jd.HInfinity(model, bound=3),
    }


@pytest.mark.parametrize("name", [path.stem for path in sorted(SAVED.iterdir())])
def test_a_file_of_format_1_loads_with_its_leaves_in_their_order(name, tmp_path):
    method = methods()[name]
    assert eqx.tree_equal(jd.load(SAVED / f"{name}.jd"), method)
    with zipfile.ZipFile(SAVED / f"{name}.jd") as archive:
        for k, leaf in enumerate(jax.tree.leaves(method)):
            assert archive.read(f"{k}.bin") == np.asarray(leaf).tobytes()
    jd.save(tmp_path / "new", method)
    assert eqx.tree_equal(jd.load(tmp_path / "new"), method)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path, eye = tmp_path / "method", np.eye(1)
    jd.save(path, jd.RTS(cutoff=1))
    model = jd.NonlinearModel(lambda x, u: x, lambda x, u: x, eye, eye, [0], eye)
    with pytest.raises(TypeError, match=r"method.model.f is of type"):
        jd.save(path, jd.ExtendedKalman(model))

    def full(_):
        raise OSError("No space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        jd.save(path, jd.RTS(cutoff=2))
    assert jd.load(path).cutoff == 1 and list(tmp_path.iterdir()) == [path]


def test_no_damage_gives_another_method(tmp_path):
    path, method = tmp_path / "method", jd.RTS(cutoff=1.5)
    jd.save(path, method)
    data, refused = path.read_bytes(), 0
    for k in range(0, len(data), 3):
        for damaged in (data[:k], data[:k] + bytes([data[k] ^ 1]) + data[k + 1 :]):
            path.write_bytes(damaged)
            try:
                assert eqx.tree_equal(jd.load(path), method)
            except ValueError as error:
                refused += "is damaged" in str(error)
    assert refused > len(data) / 2


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"version": 4}, "Upgrade"),
        ({"version": 1, "method": {"class": "print", "fields": {}}}, "not written by"),
    ],
)
def test_a_newer_or_foreign_file_is_named(tmp_path, header, message):
    with zipfile.ZipFile(tmp_path / "method", "w") as archive:
        archive.writestr("method.json", json.dumps({"format": "jaxdiff"} | header))
    with pytest.raises(ValueError, match=message):
        jd.load(tmp_path / "method")
