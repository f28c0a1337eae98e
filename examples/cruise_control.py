"""The speed of a car from its noisy position, with a model and without."""

import matplotlib.pyplot as plt
from car import DT, MODEL, drive

import jaxdiff as jd

jd.enable_cache()

t, u, states, y = drive()
kalman = jd.Kalman(MODEL)
smoothed = kalman.smooth(y, u)
speeds = {
    "Kalman filter": kalman.filter(y, u).mean[:, 1],
    "Kalman smoother": smoothed.mean[:, 1],
    "RTS, no model": jd.tune(jd.RTS(cutoff=1), y, DT).method(y, DT).derivative,
}

figure, (top, bottom) = plt.subplots(
    2, figsize=(9, 6), sharex=True, layout="constrained"
)
top.plot(t, y, ".", color="0.7", label="Readings")
top.plot(t, smoothed.mean[:, 0], "C1", label="Kalman smoother")
bottom.plot(t, states[:, 1], "k", linewidth=3, label="Truth")
for name, speed in speeds.items():
    bottom.plot(t, speed, label=name)
    print(f"RMSE of speed, {name}: {jd.metrics.rmse(speed, states[:, 1]):.3f}")
top.set(ylabel="Position")
bottom.set(xlabel="Time (s)", ylabel="Speed")
top.legend()
bottom.legend(ncols=4)
figure.savefig("cruise_control.png", dpi=100)
print("Saved cruise_control.png")
