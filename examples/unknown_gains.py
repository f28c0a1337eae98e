"""The same car with the controller's gains unknown, found by the unscented filter."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
from car import GAINS, MODEL, drive, matrices

import jaxdiff as jd

jd.enable_cache()


def move(x, u):
    # Two more states hold the gains' logarithms, which keeps the gains positive.
    A, B = matrices(jnp.exp(x[4:]))
    return jnp.concatenate([A @ x[:4] + B @ u, x[4:]])


t, u, states, y = drive(seconds=10)
model = jd.NonlinearModel(
    f=move,
    h=lambda x, u: x[0],
    G=jnp.eye(6, 4),
    Q=MODEL.Q,
    R=MODEL.R,
    m0=jnp.append(MODEL.m0, jnp.log(jnp.array([0.03, 0.4]))),
    P0=jnp.diag(jnp.append(jnp.diag(MODEL.P0), jnp.array([0.4, 0.4]) ** 2)),
)
post = jd.UnscentedKalman(model).filter(y, u)

figure, rows = plt.subplots(3, figsize=(9, 7), sharex=True, layout="constrained")
rows[0].plot(t, states[:, 1], "k", label="Truth")
rows[0].plot(t, post.mean[:, 1], label="Unscented filter")
rows[0].set(ylabel="Speed")
rows[0].legend(ncols=2)
for k, name in enumerate(["Integral gain", "Proportional gain"]):
    mean, reach = post.mean[:, 4 + k], 1.96 * post.std[:, 4 + k]
    rows[k + 1].fill_between(t, jnp.exp(mean - reach), jnp.exp(mean + reach), alpha=0.3)
    rows[k + 1].plot(t, jnp.exp(mean))
    rows[k + 1].axhline(GAINS[k], color="k")
    rows[k + 1].set(ylabel=name)
    print(f"{name}: {jnp.exp(mean[-1]):.3f} (truly {GAINS[k]:.3f})")
rows[2].set(xlabel="Time (s)")
figure.savefig("unknown_gains.png", dpi=100)
print("Saved unknown_gains.png")
