"""How the error of each operator falls with the number of samples."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdiff as jd

jd.enable_cache()

jax.config.update("jax_enable_x64", True)


def f(x):
    return jnp.exp(jnp.sin(2 * jnp.pi * x))


def finite_difference(accuracy):
    return lambda n: (
        np.linspace(0, 1, n),
        jd.FiniteDifference(1 / (n - 1), 1, accuracy),
    )


setups = {
    "Finite differences, accuracy 2": finite_difference(2),
    "Finite differences, accuracy 6": finite_difference(6),
    "Fourier": lambda n: (np.arange(n) / n, jd.Fourier(1)),
    "Chebyshev": lambda n: (jd.chebyshev_nodes(n, (0, 1)), jd.Chebyshev((0, 1))),
}
sizes = [8, 16, 24, 32, 48, 64, 256]
exact = jd.autodiff.derivative(f)

figure, axes = plt.subplots(layout="constrained")
for name, setup in setups.items():
    errors = [abs(D(f(x)) - exact(x)).max() for x, D in map(setup, sizes)]
    axes.loglog(sizes, errors, "o-", label=name)
    print(f"{name}: {errors[-2]:.1e} with {sizes[-2]} samples")
axes.set(xlabel="samples", ylabel="largest error", title="Derivative of exp(sin 2πx)")
axes.legend(loc="lower left")
figure.savefig("convergence.png", dpi=100)
print("Saved convergence.png")
