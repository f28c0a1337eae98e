"""Learn the flux of Burgers' equation with a small network, trained through diffrax.

The equation is ∂u/∂t = ν ∂²u/∂x² − ∂f(u)/∂x. The network sees snapshots of u, and has
to find f(u) = u²/2.
"""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxdiff as jd

jd.enable_cache()

x = jnp.arange(48) * 2 * jnp.pi / 48
times = jnp.linspace(0, 1.5, 6)
slope = jd.Fourier(2 * jnp.pi)
diffusion = 0.1 * jd.Fourier(2 * jnp.pi, deriv=2)


def solve(flux, start):
    term = diffrax.ODETerm(lambda t, u, f: diffusion(u) - slope(jax.vmap(f)(u)))
    saveat = diffrax.SaveAt(ts=times)
    return diffrax.diffeqsolve(
        term, diffrax.Heun(), 0, 1.5, 0.025, start, flux, saveat=saveat, max_steps=64
    ).ys


def true_flux(u):
    return u**2 / 2


start = jnp.sin(x) + 0.3 * jnp.cos(2 * x)
seen = solve(true_flux, start)
network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 300))


@eqx.filter_jit
def improve(network, state):
    loss, grads = eqx.filter_value_and_grad(
        lambda f: jnp.mean((solve(f, start) - seen) ** 2)
    )(network)
    updates, state = optimizer.update(grads, state)
    return eqx.apply_updates(network, updates), state, loss


state = optimizer.init(eqx.filter(network, eqx.is_array))
losses = []
for _ in range(300):
    network, state, loss = improve(network, state)
    losses.append(loss)

new = 0.8 * jnp.cos(x) - 0.2
expected, predicted = solve(true_flux, new), solve(network, new)
print(f"Training loss: from {losses[0]:.1e} to {losses[-1]:.1e}")
print(f"Largest error from a new start: {abs(predicted - expected).max():.1e}")

figure, (left, middle, right) = plt.subplots(
    1, 3, figsize=(12, 3.6), layout="constrained"
)
u = jnp.linspace(-1.3, 0.8, 50)
# A constant in the flux has no effect, so it is the slope that can be learned.
left.plot(u, u, "k:", label="true")
left.plot(u, jd.autodiff.derivative(network)(u), label="learned")
left.set(xlabel="u", title="Slope of the flux")
left.legend()
middle.plot(x, predicted.T)
middle.plot(x, expected.T, "k:")
middle.set(xlabel="x", title="From a new start (truth dotted)")
right.semilogy(losses)
right.set(xlabel="optimizer step", title="Training loss")
figure.savefig("burgers.png", dpi=100)
print("Saved burgers.png")
