"""`Grid.poisson` on grids wide enough for a tridiagonal solve along the first axis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import fft

import jaxdiff as jd

from ..helpers import assert_close, central_difference, export

pytestmark = pytest.mark.xdist_group("grid")
PINNED, INSULATED = jd.Dirichlet(0.0), jd.Neumann(0.0)


def by_sines(f, lengths, shift):
    inner, values = f[1:-1, 1:-1], shift
    for axis, (n, length) in enumerate(zip(f.shape, lengths, strict=True)):
        sines = np.sin(np.pi / 2 * np.arange(1, n - 1) / (n - 1))
        values = values + np.expand_dims(2 * (n - 1) / length * sines, 1 - axis) ** 2
    return np.pad(fft.idstn(fft.dstn(inner, 1) / values, 1), 1)


def test_float32_keeps_its_digits_at_any_shift_and_aspect(float32, rng):
    shape = 2001, 257
    cases = [(1, 0), (1e3, 0), (1e-3, 0), (1, 1e4), (1, 1e12), (1, 1e28), (1, -30)]
    for f in np.ones(shape), rng.normal(size=shape):
        for length, shift in cases:
            grid = jd.Grid(shape, ((0, 1), (0, length)))
            sol = grid.poisson(f, PINNED, shift=shift)
            assert sol.ok
            assert_close(sol.value, by_sines(f, (1, length), shift), 3e-6)


@pytest.mark.parametrize(
    ("shape", "walls"),
    [
        ((3, 256), ((jd.Dirichlet(1.0), jd.Neumann(2.0)), jd.Neumann(-1.0))),
        ((9, 16, 17), ((INSULATED, PINNED), None, (PINNED, jd.Neumann(3.0)))),
    ],
)
@pytest.mark.slow
def test_it_inverts_the_laplacian_of_complex_fields_between_any_walls(
    shape, walls, rng
):
    grid = jd.Grid(shape, periodic=tuple(x is None for x in walls))
    f = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    u = grid.poisson(f, walls, 2.0).value
    free = np.asarray(grid.constrain(np.full(shape, 7.0), walls)) == 7
    assert_close(-grid.laplacian(u, walls, 2.0)[free], f[free], 1e-8)
    assert_close(u, grid.constrain(u, walls))


@pytest.mark.slow
def test_it_has_derivatives_in_the_source_the_coefficient_and_the_bounds(rng):
    def loss(x):
        grid = jd.Grid((7, 260), ((0, x["length"]), (0, 3)))
        return jnp.sum(grid.poisson(x["f"], (PINNED, INSULATED), x["k"], 2).value ** 2)

    x = {"f": rng.normal(size=(7, 260)), "k": np.array(0.7), "length": np.array(1.3)}
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), x)
    gradient = jax.jit(jax.grad(loss))
    slope = sum(np.vdot(gradient(x)[name], direction[name]) for name in x)
    assert_close(slope, central_difference(jax.jit(loss), x, direction), 1e-6)
    bend = jax.jvp(gradient, (x,), (direction,))[1]
    assert_close(bend, central_difference(gradient, x, direction), 1e-6)
    export(gradient, x)


@pytest.mark.slow
def test_a_bad_source_spoils_no_other_in_a_batch(rng):
    f = rng.normal(size=(3, 6, 257))
    f[1, 2, 3] = np.nan
    solve = jax.vmap(lambda f: jd.Grid((6, 257)).poisson(f, PINNED).value)
    u, (count,) = np.asarray(solve(f)), jax.export.symbolic_shape("b")
    assert np.isnan(u[1]).all()
    assert_close(u[::2], np.stack([by_sines(x, (1, 1), 0) for x in f[::2]]))
    batch = jax.ShapeDtypeStruct((count, 6, 257), f.dtype)
    assert_close(jax.export.export(jax.jit(solve))(batch).call(f[::2]), u[::2])
