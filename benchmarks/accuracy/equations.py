"""Print the accuracy of `fit_equation`, beside PySINDy and a solver's fit."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pandas as pd
import pysindy

import jaxdiff as jd

from ..study.report import markdown
from .systems import ODES, PDES, System, field, noisy

SEEDS = range(100, 150)


def shooting(system: System) -> Callable:
    """Least squares through diffrax, for the parameters and the first state."""
    term = diffrax.ODETerm(lambda _, y, p: jnp.stack(system.rates(jnp, *y, *p)))

    def misses(free: tuple, data: tuple) -> jax.Array:
        (params, first), (y, noise) = free, data
        solution = diffrax.diffeqsolve(
            *(term, diffrax.Tsit5(), 0.0, system.span, None, first, params),
            saveat=diffrax.SaveAt(ts=system.t),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return (solution.ys - y) / noise

    @jax.jit
    def fit(start: np.ndarray, y: np.ndarray, noise: np.ndarray) -> jax.Array:
        free = 1.0 * start, jnp.array(system.first, float)
        solver = optimistix.LevenbergMarquardt(1e-5, 1e-5)
        found = optimistix.least_squares(misses, solver, free, (y, noise), throw=False)
        return found.value[0]

    return fit


def by_pysindy(system: System, share: float) -> Callable:
    """Least squares on the true terms, with 400 windows of this share of the span."""
    np.random.seed(0)
    library = pysindy.WeakPDELibrary(
        pysindy.IdentityLibrary(),
        spatiotemporal_grid=system.t,
        K=400,
        H_xt=share * system.span / 2,
    )
    count = len(system.truth)

    def fit(y: np.ndarray) -> np.ndarray:
        units = np.vstack([np.zeros(count), np.eye(count)])
        terms = np.hstack([np.stack(system.rates(np, *y.T, *p), 1) for p in units])
        table = np.asarray(library.fit_transform(terms)).reshape(400, count + 1, -1)
        known, *columns = table.transpose(1, 0, 2).reshape(count + 1, -1)
        target = np.asarray(library.convert_u_dot_integral(y)).ravel() - known
        return np.linalg.lstsq((np.array(columns) - known).T, target)[0]

    return fit


def error(found: list, truth: np.ndarray) -> float:
    """The RMS relative error, over seeds and parameters."""
    return float(np.sqrt(np.mean((np.array(found) / truth - 1) ** 2)))


def inside(fits: list, truth: np.ndarray) -> float:
    return np.mean([abs(x.params - truth) < 1.96 * x.std for x in fits])


def ordinary() -> pd.DataFrame:
    rows = {}
    for name, system in ODES.items():
        truth, clean = np.array(system.truth), system.solve(system.truth, system.first)
        shoot, start = shooting(system), np.full(len(truth), 0.3)
        windows = [by_pysindy(system, x) for x in np.geomspace(0.0125, 0.4, 11)]
        for share in 0.05, 0.2:
            sets = [noisy(clean, share, seed, 0) for seed in SEEDS]
            fits = [jd.fit_equation(system.equation, start, y, system.t) for y in sets]
            ours, weak, shot = error([x.params for x in fits], truth), np.nan, np.nan
            if "exponential" not in name:
                weak = min(error(list(map(fit, sets)), truth) for fit in windows)
            if name != "Lorenz":
                noise = share * clean.std(0)
                shot = error([shoot(truth, y, noise) for y in sets], truth)
            row = 100 * ours, ours / weak, ours / shot, inside(fits, truth)
            rows[f"{name}, {share:.0%}"] = *row, sum(int(x.ok) for x in fits)
    columns = "Error, %", "To PySINDy", "To the solver", "In band", "Status ok"
    return pd.DataFrame(rows, columns).T


def partial() -> pd.DataFrame:
    rows = {}
    for name, (equation, truth) in PDES.items():
        clean, *axes = field(name)
        truth, start = np.array(truth), np.full(len(truth), 0.3)
        for share in 0.2, 0.5:
            sets = (noisy(clean, share, seed) for seed in SEEDS)
            fits = [
                jd.fit_equation(equation, start, u, axes, periodic=(True, False))
                for u in sets
            ]
            errors = 100 * abs(np.array([x.params for x in fits]) / truth - 1)
            row = np.sqrt(np.mean(errors**2, 0)).max(), errors.max()
            rows[f"{name}, {share:.0%}"] = *row, inside(fits, truth)
    columns = "RMS error of the worst coefficient, %", "Worst of all, %", "In band"
    return pd.DataFrame(rows, columns).T


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(markdown(ordinary()), flush=True, end="\n\n")
    print(markdown(partial()))
