"""Adaptive refinement regains the rate that a re-entrant corner takes away."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdiff as jd

jd.enable_cache()


def exact(x):
    """Harmonic, and infinitely steep at the corner."""
    angle = jnp.arctan2(x[0] - x[1], -x[0] - x[1]) + 0.75 * jnp.pi
    return (x @ x) ** (1 / 3) * jnp.sin(2 / 3 * angle)


@jax.jit
def solve(space):
    return jd.fem.poisson(space, dirichlet=exact)


@jax.jit
def error(space, u):
    def square(u, x):
        return jnp.sum((u.gradient - jax.grad(exact)(x)) ** 2)

    return jnp.sqrt(space.integrate(square, u))


even = [jd.fem.Space(jd.fem.l_shape(k), degree=2) for k in (1, 3)]
runs = {
    "even": [(space, solve(space)) for space in even],
    "adaptive": list(jd.fem.adapt(even[0], solve, nodes=300, share=0.9)),
}
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
for name, run in runs.items():
    nodes, errors = np.array(
        [(len(s.value), error(space, s.value)) for space, s in run]
    ).T
    rate = -np.polyfit(np.log(nodes), np.log(errors), 1)[0]
    right.loglog(nodes, errors, "o-", label=f"{name}: slope −{rate:.2f}")
    print(f"Rate of {name} refinement: {rate:.2f} (a smooth solution gives 1)")
right.set(xlabel="Nodes", ylabel="Error of the gradient")
right.legend()
right.tick_params(which="minor", labelbottom=False)

space, sol = runs["adaptive"][-1]
points, cells = np.array(space.mesh.points), space.mesh.cells
left.tripcolor(*points.T, cells, sol.value[: len(points)], shading="gouraud")
left.triplot(*points.T, cells, color="w", linewidth=0.5)
left.set(aspect="equal", title="The last adaptive mesh")
figure.savefig("l_shape.png", dpi=100)
print("Saved l_shape.png")
