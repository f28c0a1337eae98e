"""A wall heats and cools the ground by turns. Three probes give the diffusivity."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxdiff as jd

jd.enable_cache()

DIFFUSIVITY, DT = 0.05, 0.02
grid = jd.Grid(101, bounds=(0, 1))
(x,), t = grid.coordinates, DT * jnp.arange(1, 401)
probes = jnp.array([5, 12, 20])


def simulate(diffusivity):
    """Crank and Nicolson's scheme, whose half step is a shifted Poisson problem."""

    def step(u, t):
        drive = (jnp.sin(2 * jnp.pi * t) + jnp.sin(2 * jnp.pi * (t - DT))) / 2
        walls = jd.Dirichlet(drive), jd.Neumann(0.0)
        u = 2 * grid.poisson(2 / DT * u, walls, diffusivity, shift=2 / DT).value - u
        return u, u

    return jax.lax.scan(step, 0 * x, t)[1][-50:]


# Once the start is forgotten, a thermal wave decays and lags as it goes in.
depth = x / jnp.sqrt(DIFFUSIVITY / jnp.pi)
theory = jnp.exp(-depth) * jnp.sin(2 * jnp.pi * t[-50:, None] - depth)
simulated = simulate(DIFFUSIVITY)
print(f"Largest difference from the thermal wave: {abs(simulated - theory).max():.4f}")

measured = jd.signals.add_noise(jax.random.key(0), theory[:, probes], scale=0.01)
optimizer = optax.adam(optax.cosine_decay_schedule(0.2, 80))


@jax.jit
def improve(log_diffusivity, state):
    def misfit(log_diffusivity):
        return jnp.mean((simulate(jnp.exp(log_diffusivity))[:, probes] - measured) ** 2)

    updates, state = optimizer.update(jax.grad(misfit)(log_diffusivity), state)
    return log_diffusivity + updates, state


guess = jnp.log(jnp.float32(0.2))
state = optimizer.init(guess)
for _ in range(80):
    guess, state = improve(guess, state)
print(f"Diffusivity: {jnp.exp(guess):.4f} (truly {DIFFUSIVITY})")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.plot(x, simulated[::10].T)
left.plot(x, theory[::10].T, "k:")
left.set(xlabel="Depth", ylabel="Temperature", title="Simulated, and in theory (dots)")
right.plot(t[-50:], measured, ".", color="0.6")
right.plot(t[-50:], simulate(jnp.exp(guess))[:, probes])
right.set(xlabel="Time", title="The probes, and the fit")
figure.savefig("heat.png", dpi=100)
