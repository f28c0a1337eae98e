"""Recover the wave speed of an open medium from what eight receivers round it hear.

The gradient passes through the whole simulation, and optax does the rest.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxdiff as jd

jd.enable_cache()

N = 61
grid = jd.Grid((N, N), bounds=(-1.5, 1.5))
x = grid.coordinates[0][:, 0]
sponge = grid.sponge(width=0.5, speed=1.0)
rows, columns = jnp.array(
    [[14, 14, 14, 30, 30, 46, 46, 46], [14, 30, 46, 14, 46, 14, 30, 46]]
)


def bump(a, b, width):
    return jnp.exp(-((x[:, None] - a) ** 2 + (x - b) ** 2) / width**2)


def listen(speed):
    """What each receiver hears of a clap at each of four places."""

    def shot(clap):
        run = jd.leapfrog(
            lambda t, u, speed: speed**2 * grid.laplacian(u, jd.Neumann(0.0)),
            clap,
            0.0,
            dt=0.02,
            steps=140,
            damping=sponge,
            observe=lambda t, u, _: u[rows, columns],
            args=speed,
        )
        return run.observed

    places = [(-0.7, -0.4), (0.4, -0.7), (0.7, 0.4), (-0.4, 0.7)]
    return jax.vmap(shot)(jnp.stack([bump(a, b, 0.15) for a, b in places]))


def speed_from(knots):
    return 1 + jnp.pad(jax.image.resize(knots, (N - 28, N - 28), "cubic"), 14)


truth = 1 + 0.2 * bump(-0.3, 0.2, 0.35) - 0.15 * bump(0.35, -0.25, 0.3)
heard = jd.signals.add_noise(jax.random.key(0), listen(truth), scale=1e-3)
optimizer = optax.adam(0.01)


@jax.jit
def improve(knots, state):
    grads = jax.grad(lambda k: jnp.mean((listen(speed_from(k)) - heard) ** 2))(knots)
    updates, state = optimizer.update(grads, state)
    return optax.apply_updates(knots, updates), state


knots = jnp.zeros((8, 8))
state = optimizer.init(knots)
errors = []
for _ in range(100):
    errors.append(jd.metrics.rmse(speed_from(knots).ravel(), truth.ravel()))
    knots, state = improve(knots, state)
print(f"RMS error of the speed: from {errors[0]:.4f} to {errors[-1]:.4f}")
print(f"That is {errors[0] / errors[-1]:.1f} times smaller")

figure, (*maps, curve) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for axes, speed, title in zip(
    maps, (truth, speed_from(knots)), ("True speed", "Recovered"), strict=True
):
    image = axes.pcolormesh(x, x, speed.T, vmin=0.8, vmax=1.2, cmap="RdBu_r")
    axes.plot(x[rows], x[columns], "kv")
    axes.set(title=title, aspect="equal")
figure.colorbar(image)
curve.semilogy(errors)
curve.set(xlabel="optimizer step", title="RMS error of the speed")
figure.savefig("wave_speed.png", dpi=100)
print("Saved wave_speed.png")
