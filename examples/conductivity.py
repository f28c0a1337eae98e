"""Recover a plate's conductivity from noisy temperatures, by gradient descent."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxdiff as jd

jd.enable_cache()

space = jd.fem.Space(jd.fem.box(24, 24))
truth = 1.2 * jnp.exp(-jnp.sum((space.nodes - jnp.array([0.6, 0.4])) ** 2, 1) / 0.04)
sensors = jax.random.uniform(jax.random.key(0), (150, 2))
stiffness = space.stiffness()


def readings(log_conductivity):
    """Of a heated plate, its edge held at a gradient along each axis in turn."""

    def one(edge):
        sol = jd.fem.poisson(space, 5.0, jnp.exp(log_conductivity), dirichlet=edge)
        return sol.value

    return space.evaluate(jax.vmap(one, 1, 1)(space.nodes), sensors)


measured = jd.signals.add_noise(jax.random.key(1), jax.jit(readings)(truth), scale=1e-3)
optimizer = optax.adam(0.03)


def loss(guess):
    misfit = jnp.sum((readings(guess) - measured) ** 2)
    return misfit + 1e-4 * guess @ stiffness.mv(guess)


@jax.jit
def step(guess, state):
    updates, state = optimizer.update(jax.grad(loss)(guess), state)
    return optax.apply_updates(guess, updates), state


guess = jnp.zeros_like(truth)
state = optimizer.init(guess)
for _ in range(200):
    guess, state = step(guess, state)
error = jnp.linalg.norm(guess - truth) / jnp.linalg.norm(truth)
print(f"Relative error in the log conductivity: {error:.3f}")

figure, axes = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
mesh = *np.array(space.mesh.points).T, space.mesh.cells
for ax, name, field in zip(axes, ("True", "Recovered"), (truth, guess), strict=True):
    image = ax.tripcolor(*mesh, np.exp(field), shading="gouraud", vmin=1, vmax=3.4)
    ax.set(aspect="equal", title=f"{name} conductivity")
axes[1].plot(*sensors.T, "w.", markersize=3)
figure.colorbar(image, ax=axes)
figure.savefig("conductivity.png", dpi=100)
print("Saved conductivity.png")
