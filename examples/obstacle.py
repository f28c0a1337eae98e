"""A pulse runs down a channel and scatters off a round pillar."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import Delaunay

import jaxdiff as jd

jd.enable_cache()

radius, centre, h = 0.15, np.array([1.0, 0.5]), 1 / 80
grid = np.mgrid[:161, :81].reshape(2, -1).T * h
angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
rim = centre + radius * np.stack([np.cos(angles), np.sin(angles)], 1)
points = np.vstack([grid[np.linalg.norm(grid - centre, axis=1) > radius + h / 2], rim])
mesh = jd.fem.Mesh(points, Delaunay(points).simplices)
mesh = mesh.without(lambda x: jnp.linalg.norm(x - centre) < radius)
space = jd.fem.Space(mesh)

laplacian = jd.fem.Laplacian(space, pinned=False)  # Every wall is hard.
x = space.nodes[:, 0] - 0.4
u0 = jnp.exp(-((x / 0.07) ** 2))
v0 = 2 * x / 0.07**2 * u0
steps = 4 * int(0.3 / laplacian.stable_step() + 1)
run = jd.leapfrog(
    lambda t, u, laplacian: laplacian(u),
    u0,
    v0,
    dt=1.2 / steps,
    steps=steps,
    save_every=steps // 4,
    args=laplacian,
)

mass, stiffness = space.mass(), space.stiffness()
energy = jax.vmap(lambda u, v: v @ mass.mv(v) + u @ stiffness.mv(u))(run.u, run.v)
print(f"Relative change in energy: {abs(energy / energy[0] - 1).max():.4f}")

figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), layout="constrained")
style = {"shading": "gouraud", "cmap": "RdBu_r", "vmin": -1, "vmax": 1}
for ax, t, u in zip(axes.flat, run.t[1:], run.u[1:], strict=True):
    ax.tripcolor(*points.T, mesh.cells, u, **style)
    ax.set(
        aspect="equal", title=f"t = {t:.1f}", facecolor="0.3", xlim=(0, 2), ylim=(0, 1)
    )
figure.savefig("obstacle.png", dpi=100)
print("Saved obstacle.png")
