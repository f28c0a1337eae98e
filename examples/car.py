"""The car of the cruise-control examples, from Komarov, van Breugel and Kutz.

Its states are position, speed, acceleration and the distance it has fallen behind. Its
inputs are the slope of the road and the speed wanted.
"""

import jax
import jax.numpy as jnp

import jaxdiff as jd

DT, WEIGHT, FRICTION = 0.01, 10_000, 0.9
GAINS = jnp.array([0.05, 0.25])  # Integral and proportional.


def matrices(gains):
    integral, proportional = gains[0] / DT**2, gains[1] / DT
    A = [
        [1, DT, DT**2 / 2, 0],
        [0, 1, DT, 0],
        [0, -FRICTION - proportional, 0, integral],
        [0, -DT, 0, 1],
    ]
    return jnp.array(A), jnp.array([[0, 0], [0, 0], [-WEIGHT, proportional], [0, DT]])


A, B = matrices(GAINS)
MODEL = jd.LinearModel(
    A=A,
    B=B,
    C=[1, 0, 0, 0],
    Q=1000 * DT * jnp.diag(jnp.array([DT**2 / 2, DT, 1, DT**2 / 2]) ** 2),
    R=0.1**2,
    m0=jnp.zeros(4),
    P0=jnp.diag(jnp.array([1, 1, 100, 1e-4])),
)


def drive(seconds=4, noise=0.1):
    """Times, inputs, true states and noisy positions of a drive over hills."""
    t = jnp.arange(round(seconds / DT)) * DT
    angle = 2 * jnp.pi * t
    hills = (
        jnp.sin(angle)
        + 0.3 * jnp.sin(4 * angle + 0.5)
        + 1.2 * jnp.sin(1.7 * angle + 0.5)
    )
    u = jnp.stack([hills / 100, jnp.full_like(t, 0.5)], 1)
    _, states = jax.lax.scan(
        lambda x, u: (A @ x + B @ u, x), jnp.zeros(4), jnp.roll(u, -1, 0)
    )
    return (
        t,
        u,
        states,
        jd.signals.add_noise(jax.random.key(0), states[:, 0], scale=noise),
    )
