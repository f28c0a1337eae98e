"""The speed of a car when a few readings of its position are wild."""

import dataclasses

import jax
import matplotlib.pyplot as plt
from car import MODEL, drive

import jaxdiff as jd

jd.enable_cache()

t, u, states, y = drive()
y = jd.signals.add_outliers(jax.random.key(1), y)
# The model is trusted far less than it deserves, so outliers can drag it about.
model = dataclasses.replace(MODEL, Q=1e5 * MODEL.Q)
robust = jd.RobustKalman(model, measurement=jd.Huber(2.0), process=jd.L1()).smooth(y, u)
speeds = {
    "Kalman": jd.Kalman(model).smooth(y, u).mean[:, 1],
    "RobustKalman": robust.mean[:, 1],
}

figure, (top, bottom) = plt.subplots(
    2, figsize=(9, 6), sharex=True, layout="constrained"
)
wild = robust.weights[:, 0] < 0.5
top.plot(t, y, ".", color="0.7", label="Readings")
top.plot(t[wild], y[wild], "C3o", fillstyle="none", label="Distrusted")
top.plot(t, robust.mean[:, 0], "C1", label="RobustKalman")
bottom.plot(t, states[:, 1], "k", linewidth=3, label="Truth")
for name, speed in speeds.items():
    bottom.plot(t, speed, label=name)
    print(f"RMSE of speed, {name}: {jd.metrics.rmse(speed, states[:, 1]):.3f}")
top.set(ylabel="Position")
bottom.set(xlabel="Time (s)", ylabel="Speed")
top.legend()
bottom.legend(ncols=3)
figure.savefig("outliers.png", dpi=100)
print("Saved outliers.png")
