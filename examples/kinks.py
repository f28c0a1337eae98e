"""Total variation keeps the corners of a triangle wave and of a bouncing ball."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxdiff as jd

jd.enable_cache()

t = jnp.arange(400) * 0.01


def bouncing_ball(t, gravity=9.81, restitution=0.8, speed=6.0):
    """Thrown up from the floor at time zero."""
    speeds = speed * restitution ** jnp.arange(8)
    flights = 2 * speeds / gravity
    starts = jnp.cumsum(flights) - flights
    bounce = jnp.searchsorted(starts, t, side="right") - 1
    since, launch = t - starts[bounce], speeds[bounce]
    return since * (launch - gravity * since / 2), launch - gravity * since


signals = {"Triangle wave": jd.signals.triangles(t), "Ball": bouncing_ball(t)}
figure, axes = plt.subplots(2, 2, figsize=(11, 6), sharex=True, layout="constrained")
for (name, (value, slope)), (top, bottom) in zip(signals.items(), axes.T, strict=True):
    y = jd.signals.add_noise(jax.random.key(0), value, scale=0.02)
    top.plot(t, y, ".", color="0.6")
    top.set(title=name, ylabel="Samples")
    bottom.plot(t, slope, "k", linewidth=3, label="Truth")
    for start in (jd.RTS(order=1, cutoff=1), jd.TotalVariation(order=1, gamma=1)):
        est = jd.tune(start, y, t).method(y, t)
        label = type(start).__name__
        bottom.plot(t, est.derivative, label=label)
        print(f"{name}, RMSE of {label}: {jd.metrics.rmse(est.derivative, slope):.3f}")
    bottom.set(xlabel="Time (s)", ylabel="Derivative")
figure.legend(*bottom.get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.savefig("kinks.png", dpi=100)
print("Saved kinks.png")
