"""A smoother as a layer: learn its cutoff together with the drag on falling bodies."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxdiff as jd

jd.enable_cache()

STEP, DRAG = 0.02, 0.3
t = jnp.arange(200) * STEP


def batch(key):
    """Noisy positions of eight bodies, and the drag that a force sensor reads."""
    first, second = jax.random.split(key)
    rate = jax.random.uniform(first, (8,), minval=1, maxval=3)
    position = jnp.log(jnp.cosh(rate * t[:, None]))
    speed = rate * jnp.tanh(rate * t[:, None])
    return jd.signals.add_noise(second, position, scale=0.05), DRAG * speed**2


class Model(eqx.Module):
    smoother: eqx.Module
    drag: jax.Array

    def __call__(self, positions):
        return self.drag * self.smoother(positions, STEP).derivative ** 2


def loss(model, positions, forces):
    return jnp.mean((model(positions) - forces) ** 2)


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 200))


@jax.jit
def train(model, state, key):
    value, grads = jax.value_and_grad(loss)(model, *batch(key))
    updates, state = optimizer.update(grads, state)
    return optax.apply_updates(model, updates), state, value


model = Model(jd.trainable(jd.RTS(order=2, cutoff=8.0)), jnp.float32(0.1))
state = optimizer.init(model)
for k, key in enumerate(jax.random.split(jax.random.key(0), 200)):
    model, state, value = train(model, state, key)
    if k % 50 == 0:
        print(f"Step {k}, loss {value:.5f}, cutoff {model.smoother.cutoff:.2f} Hz")
print(f"Drag coefficient: {model.drag:.3f} (truly {DRAG})")
