"""A controller that sees a noisy position through a tracker, tuned by gradient.

A high cutoff passes noise on to the motor, and a low one notices gusts too late.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxdiff as jd

jd.enable_cache()

DT, STEPS = 0.01, 1000
noise, gusts = jax.random.normal(jax.random.key(0), (2, STEPS))


def fly(tracker):
    def step(carry, draws):
        position, speed, state = carry
        state, now = tracker.step(state, position + 0.01 * draws[0], DT)
        force = -jnp.where(now.ok, 25 * now.value + 7 * now.derivative, 0)
        speed += DT * (force + 10 * draws[1])
        return (position + DT * speed, speed, state), (position, force)

    return jax.lax.scan(step, (0.0, 0.0, tracker.start()), (noise, gusts))[1]


def cost(layer):
    position, force = fly(layer.method)
    return jnp.mean(625 * position[50:] ** 2 + force[50:] ** 2)


optimizer = optax.adam(0.1)


@jax.jit
def improve(layer, state):
    value, grads = jax.value_and_grad(cost)(layer)
    updates, state = optimizer.update(grads, state)
    return optax.apply_updates(layer, updates), state, value


layer = first = jd.trainable(jd.Tracker(order=1, cutoff=30.0))
state, costs = optimizer.init(layer), []
for _ in range(100):
    layer, state, value = improve(layer, state)
    costs.append(value)
print(f"Cutoff: {layer.cutoff:.2f} Hz")
print(f"The cost fell by a factor of: {costs[0] / costs[-1]:.1f}")

figure, axes = plt.subplots(figsize=(9, 3.4), layout="constrained")
for name, each in (("At first", first), ("Tuned", layer)):
    axes.plot(DT * jnp.arange(STEPS), fly(each.method)[1], linewidth=0.8, label=name)
axes.set(xlabel="Time", ylabel="Force")
axes.legend()
figure.savefig("control_loop.png", dpi=100)
