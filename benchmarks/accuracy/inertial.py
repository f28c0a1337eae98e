"""Print the accuracy of `fuse` and of `angular_velocity`."""

import io
from functools import partial

import jax
import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

import jaxdiff as jd

from ..study.report import markdown
from .motions import coning, measured, tumbling, wandering
from .packages import GAITMAP
from .scoring import geometric
from .tracks import simulate

SEEDS = range(100, 110)
# Each sensor's deriv, step, noise and bias; the walk's states; and the span.
SETS = {
    "GPS with Doppler": ([(0, 1, 3, 0), (1, 0.5, 0.2, 0)], 2, 300),
    "The same, on a smoother track": ([(0, 1, 3, 0), (1, 0.5, 0.2, 0)], 3, 100),
    "Barometer with accelerometer": ([(0, 0.1, 0.5, 0), (2, 0.02, 0.2, 0.3)], 3, 40),
    "Slow GPS with accelerometer": ([(0, 1, 1, 0), (2, 0.02, 0.05, 9.8)], 3, 40),
    "Encoder with gyroscope": ([(0, 0.05, 0.01, 0), (1, 0.01, 0.05, 0.1)], 2, 20),
    "A second sensor that adds little": ([(0, 0.1, 0.1, 0), (1, 0.2, 3, 0)], 2, 100),
}


def rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.asarray(x) ** 2)))


def fused(sensors: list, size: int, span: float, seed: int) -> tuple[float, ...]:
    readings, truth, best = simulate(sensors, size, span, np.random.default_rng(seed))
    pairs = zip(readings, sensors, strict=True)
    est = jd.fuse([jd.Readings(*x, deriv=s[0], bias=s[3] != 0) for x, s in pairs])
    errors, alone = est.derivative - truth[:, 1], jd.differentiate(*readings[0])
    return (
        rms(errors) / rms(best[:, 1] - truth[:, 1]),
        rms(errors) / rms(alone.derivative - truth[:, 1]),
        np.mean(abs(errors) < 1.96 * est.std),
    )


def fusion() -> pd.DataFrame:
    rows = {}
    for name, case in SETS.items():
        ratios, gains, inside = np.array([fused(*case, seed) for seed in SEEDS]).T
        rows[name] = geometric(ratios), ratios.max(), geometric(gains), inside.mean()
    columns = "To the Kalman smoother", "Worst", "To the first alone", "In band"
    return pd.DataFrame(rows, columns).T


def best_rts(q: np.ndarray, step: float, rate: np.ndarray) -> float:
    """The least RMSE of `RTS` on the quaternions, with their signs mended."""
    q = q * np.cumprod(np.r_[1, np.sign(np.sum(q[1:] * q[:-1], 1))])[:, None]

    def error(order: int, log_cutoff: float) -> float:
        est = jd.RTS(order, cutoff=np.exp(log_cutoff))(q, step)
        p, d = np.array(est.value), np.array(est.derivative)
        turn = p[:, :1] * d[:, 1:] - d[:, :1] * p[:, 1:] - np.cross(p[:, 1:], d[:, 1:])
        return rms(2 * turn / np.sum(p * p, 1, keepdims=True) - rate)

    def least(order: int) -> float:
        logs = np.log(np.geomspace(1e-3, 0.5, 16) / step)
        start = logs[np.argmin([error(order, x) for x in logs])]
        bounds, options = (start - 0.5, start + 0.5), {"xatol": 0.02}
        return minimize_scalar(
            partial(error, order), bounds=bounds, options=options
        ).fun

    return min(map(least, (1, 2, 3, 4)))


def scored(q: np.ndarray, step: float, rate: np.ndarray) -> tuple[float, ...]:
    est = jd.angular_velocity(q, step, scalar_first=True)
    errors = np.asarray(est.derivative) - rate
    inside = np.mean(abs(errors) < 1.96 * est.std)
    return rms(errors) / best_rts(q, step, rate), rms(errors) / rms(rate), inside


def rotations() -> pd.DataFrame:
    t, rows = np.arange(1000) * 0.01, {}
    motions = {
        "Coning": lambda rng: coning(t, rng.uniform(0.1, 1.2), rng.uniform(2, 9)),
        "Tumbling": lambda rng: tumbling(t, rng.normal(0, 3, 3)),
        "Random rates": lambda rng: wandering(t, rng, rng.uniform(0.2, 1)),
    }
    for name, make in motions.items():
        for noise in 0.002, 0.03:
            found = []
            for rng in map(np.random.default_rng, SEEDS):
                truth, rate = make(rng)
                found.append(scored(measured(truth, noise, rng), 0.01, rate))
            ratios, errors, inside = np.array(found).T
            row = geometric(ratios), ratios.max(), geometric(errors), inside.mean()
            rows[f"{name}, {noise} rad"] = row
    for side in "left", "right":
        ratio, error, inside = scored(*foot(side))
        rows[f"A real {side} foot"] = ratio, ratio, error, inside
    return pd.DataFrame(rows, ["To the best RTS", "Worst", "Error", "In band"]).T


def foot(side: str) -> tuple[np.ndarray, float, np.ndarray]:
    """A shoe's orientation from three optical markers, and its gyroscope's rate."""

    def table(name: str) -> pd.DataFrame:
        file = io.BytesIO(GAITMAP.read(f"example_data/{name}_sample.csv"))
        return pd.read_csv(file, header=[0, 1], index_col=0)

    markers, unit = table("mocap"), table("imu")[f"{side}_sensor"]
    toe, heel, edge = (
        markers[f"{side[0].upper()}_{x}"].values for x in ("TOE", "FCC", "FM5")
    )
    up = np.cross(toe - heel, edge - heel)
    axes = np.stack([toe - heel, np.cross(up, toe - heel), up], 2)
    shoe = Rotation.from_matrix(axes / np.linalg.norm(axes, axis=1, keepdims=True))
    gyroscope = np.radians(unit[["gyr_x", "gyr_y", "gyr_z"]].values)
    t = np.arange(len(shoe)) / 100
    rate = np.stack([np.interp(t, unit.index / 204.8, x) for x in gyroscope.T], 1)
    # How the unit sits on the shoe comes from plain differences, for both methods.
    plain = (shoe[:-2].inv() * shoe[2:]).as_rotvec()
    mounting = Rotation.align_vectors(plain, rate[1:-1])[0]
    return shoe.as_quat(scalar_first=True), 0.01, mounting.apply(rate)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(markdown(fusion()), markdown(rotations()), sep="\n\n")
