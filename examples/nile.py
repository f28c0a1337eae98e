"""The level of the Nile at Aswan, 1871 to 1970, with both variances fitted."""

import matplotlib.pyplot as plt
from statsmodels.datasets import nile

import jaxdiff as jd

jd.enable_cache()

record = nile.load_pandas().data
year, flow = record["year"], record["volume"]

level = jd.LinearModel(A=1, C=1, Q=1, R=1, m0=1000, P0=1e8)
fit = jd.fit_model(level, flow, free=["Q", "R"])
print(f"Variance of a reading: {fit.model.R.item():.0f}")
print(f"Variance of a year's change in level: {fit.model.Q.item():.0f}")

post = jd.Kalman(fit.model).smooth(flow)
mean, reach = post.mean[:, 0], 1.96 * post.std[:, 0]
figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
axes.plot(year, flow, ".", color="0.5", label="Readings")
axes.plot(year, mean, label="Level")
axes.fill_between(year, mean - reach, mean + reach, alpha=0.3, label="95% band")
axes.set(xlabel="Year", ylabel="Annual flow (10⁸ m³)")
axes.legend()
figure.savefig("nile.png", dpi=100)
print("Saved nile.png")
