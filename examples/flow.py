"""Taylor-Green vortices in a box with slippery walls, and a gradient through them."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxdiff as jd

jd.enable_cache()

VISCOSITY, DT, STEPS = 0.02, 0.025, 40
grid = jd.Grid((41, 41), bounds=(0, jnp.pi))
x, y = grid.coordinates
start = jnp.stack([jnp.sin(x) * jnp.cos(y), -jnp.cos(x) * jnp.sin(y)])
# Nothing flows through a wall, and nothing rubs along it.
closed, slippery = jd.Dirichlet(0.0), jd.Neumann(0.0)
walls = (closed, slippery), (slippery, closed)


def rate(v, viscosity):
    """The Navier-Stokes equations. The projection stands for the pressure."""
    forces = [
        viscosity * grid.laplacian(u, wall) - jnp.sum(v * grid.gradient(u), 0)
        for u, wall in zip(v, walls, strict=True)
    ]
    return grid.project(jnp.stack(forces))


def energy_left(viscosity):
    def midpoint(v, _):
        return v + DT * rate(v + DT / 2 * rate(v, viscosity), viscosity), None

    v = jax.lax.scan(midpoint, start, length=STEPS)[0]
    return grid.integrate(jnp.sum(v**2, 0)) / grid.integrate(jnp.sum(start**2, 0)), v


(share, v), slope = jax.jit(jax.value_and_grad(energy_left, has_aux=True))(VISCOSITY)
time = DT * STEPS
theory = jnp.exp(-4 * VISCOSITY * time)
print(f"Energy left: {share:.4f} (in theory {theory:.4f})")
print(f"Its slope in the viscosity: {slope:.3f} (in theory {-4 * time * theory:.3f})")

figure, axes = plt.subplots(figsize=(5, 4.2), layout="constrained")
vorticity = grid.gradient(v[1])[0] - grid.gradient(v[0])[1]
figure.colorbar(axes.pcolormesh(x[:, 0], y[0], vorticity.T, cmap="Reds"))
axes.quiver(x[::3, 0], y[0, ::3], *v[:, ::3, ::3].mT)
axes.set(title="Velocity and vorticity", aspect="equal")
figure.savefig("flow.png", dpi=100)
