"""How fast is CO₂ rising? The weekly record from Mauna Loa, gaps and all.

The data are Keeling and Whorf's (Scripps Institution of Oceanography), as statsmodels
ships them. The plot is saved in the working directory.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import jaxdiff as jd

jd.enable_cache()

YEAR = 365.25 * 24 * 3600  # Dates count in seconds.

record = co2.load_pandas().data["co2"]
dates = record.index
print(f"{len(record)} weeks from {dates[0]:%Y} to {dates[-1]:%Y}, ", end="")
print(f"{record.isna().sum()} of them missing")

# Left to choose, jaxdiff keeps all that looks like signal: here, the seasons.
weekly = jd.differentiate(record)
rate, band = weekly.derivative * YEAR, 1.96 * weekly.std * YEAR
found = weekly.findings
print(f"Noise of {found.noise:.2f} ppm, read in steps of {found.resolution:.1f}")
print(f"The seasonal rate runs from {rate.min():.0f} to {rate.max():.0f} ppm a year")

# A cutoff of one cycle in eight years leaves the seasons out.
trend = jd.RTS(order=1, cutoff=1 / (8 * YEAR))(record)
growth, doubt = trend.derivative * YEAR, 1.96 * trend.std * YEAR
print(f"Mean growth rate: {growth.mean():.2f} ppm a year")
for decade in range(1960, 2000, 10):
    within = np.asarray(dates.year // 10 * 10 == decade)
    print(f"  in the {decade}s: {growth[within].mean():.2f} ppm a year")

figure, (top, middle, bottom) = plt.subplots(3, figsize=(9, 8), layout="constrained")
top.plot(dates, record, ".", markersize=2, color="gray", label="weekly samples")
top.plot(dates, trend.value, label="trend")
top.set(title="CO₂ at Mauna Loa", ylabel="ppm")
top.legend()
for axes, line, width, shown, title in [
    (middle, growth, doubt, slice(None), "Growth of the trend, with its 95% band"),
    (bottom, rate, band, slice(200, 460), "Week by week, the band widens over gaps"),
]:
    axes.plot(dates[shown], line[shown])
    axes.fill_between(
        dates[shown], (line - width)[shown], (line + width)[shown], alpha=0.3
    )
    axes.set(title=title, ylabel="ppm a year")
figure.savefig("co2_growth.png", dpi=120)
print("Saved co2_growth.png")
