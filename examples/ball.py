"""The README's picture: `differentiate` keeps bounces sharp and flights straight."""

import matplotlib.pyplot as plt
import numpy as np

import jaxdiff as jd

jd.enable_cache()

t = np.arange(400) * 0.01
speeds = 6 * 0.8 ** np.arange(8)
landings = np.cumsum(2 * speeds / 9.81)
flight = np.searchsorted(landings, t)
velocity = -speeds[flight] + 9.81 * (landings[flight] - t)
height = (speeds[flight] ** 2 - velocity**2) / (2 * 9.81)
y = height + 0.03 * np.random.default_rng(0).normal(size=400)

est = jd.differentiate(y, t)
print(est.method)
figure, axes = plt.subplots(2, sharex=True, figsize=(8, 3.2), layout="constrained")
jd.plot.estimate(est, y, truth=velocity, ax=axes)
axes[1].legend(loc="upper right", ncols=2)
figure.savefig("ball.png", dpi=90)
print("Saved ball.png")
