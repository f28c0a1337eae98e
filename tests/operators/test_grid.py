import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

import jaxdiff as jd

from ..helpers import (
    assert_close,
    central_difference,
    count_compilations,
    export,
    run_python,
)

pytestmark = pytest.mark.xdist_group("grid")
D, N, R = "Dirichlet", "Neumann", "Robin"


def manufactured(n, kinds, varies, shift=0.0):
    """u = exp(x) cos(2π y), with k = 1 + x, or 2. The last axis may be periodic."""
    grid = jd.Grid((n + 1, n), ((0, 1), (0.1, 1.1)), (False, kinds[1] is None))
    x, y = map(np.asarray, grid.coordinates)
    u, k = np.exp(x) * np.cos(2 * np.pi * y), 1 + x if varies else 2.0
    slopes = u, -2 * np.pi * np.exp(x) * np.sin(2 * np.pi * y)
    f = -(k * (1 - 4 * np.pi**2) + varies - shift) * u

    def condition(kind, axis, end):
        value, slope = (
            np.take(u, -end, axis),
            (2 * end - 1) * np.take(slopes[axis], -end, axis),
        )
        if kind == R:
            return jd.Robin(2, 3, 2 * value + 3 * slope)
        return jd.Dirichlet(value) if kind == D else jd.Neumann(slope)

    walls = [
        pair and [condition(x, axis, end) for end, x in enumerate(pair)]
        for axis, pair in enumerate(kinds)
    ]
    return grid, walls, k, f, u


@pytest.mark.parametrize(
    ("kinds", "varies", "shift"),
    [
        (((D, D), (N, D)), False, -3.0),
        (((D, N), None), False, 0.0),
        (((N, N), (N, N)), False, 0.0),
        (((R, D), (N, R)), True, 1.0),
        (((N, N), None), True, 0.0),
    ],
)
@pytest.mark.slow_except("kinds0-False--3.0", "kinds2-False-0.0")
def test_poisson_is_of_second_order_and_inverts_the_laplacian(kinds, varies, shift):
    errors = []
    for n in (16, 32):
        grid, walls, k, f, u = manufactured(n, kinds, varies, shift)
        sol = grid.poisson(f, walls, k, shift)
        floats = D not in str(kinds)
        assert sol.ok and (not floats or abs(grid.integrate(sol.value)) < 1e-10)
        errors.append(abs(sol.value - u + float(floats) * grid.integrate(u)).max())
    assert 3.6 < errors[0] / errors[1] < 4.6
    residual = (shift * sol.value - grid.laplacian(sol.value, walls, k) - f)[1:-1, 1:-1]
    assert np.ptp(residual) < 1e-7 and (floats or abs(residual).max() < 1e-7)


def test_heat_is_conserved_between_insulated_walls(rng):
    grid = jd.Grid((5, 6, 4), ((0, 1), (0, 3), (2, 3)), (False, False, True))
    u, k = rng.normal(size=grid.shape), np.exp(rng.normal(size=grid.shape))
    rate = grid.laplacian(u, jd.Neumann(0), k)
    assert abs(grid.integrate(rate)) < 1e-14 * grid.integrate(abs(rate))
    # A slope of 2 through walls of area 3 + 3 + 1 + 1.
    assert_close(grid.integrate(grid.laplacian(u, jd.Neumann(2), 0.5)), 8)


def test_dirichlet_nodes_are_read_from_the_condition_and_stay_put():
    grid, walls = jd.Grid((3, 3), (0, 2)), (jd.Dirichlet(1), jd.Robin(2, 0, 6))
    assert_close(grid.constrain(0, walls), [[2, 1, 2], [3, 0, 3], [2, 1, 2]])
    assert_close(grid.laplacian(np.full((3, 3), 5.0), walls), np.diag([0, -12, 0]))


def test_gradient_and_divergence_are_exact_for_quadratics():
    grid = jd.Grid((5, 4), ((1, 2), (0, 3)))
    x, y = grid.coordinates
    assert_close(grid.gradient(x**2 * y), np.stack([2 * x * y, x**2 + 0 * y]))
    assert_close(grid.divergence(grid.gradient(x**2 + y**2)), 4)


@pytest.mark.parametrize(
    ("shape", "periodic"),
    [((16, 15), True), ((33, 20), False), ((9, 8, 10), (False, True, False))],
)
def test_a_projection_has_no_divergence_and_no_flow_through_walls(rng, shape, periodic):
    grid = jd.Grid(shape, [(0, 1 + k) for k in range(len(shape))], periodic)
    v = rng.normal(size=(len(shape), *shape))
    w = grid.project(v)
    assert abs(grid.divergence(w)).max() < 1e-12 * abs(grid.divergence(v)).max()
    assert periodic is True or not np.any(w[0, :: shape[0] - 1])
    assert_close(grid.project(w + grid.gradient(v[0])), w)
    assert w.std() > 0.5


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.slow
def test_transforms_keep_a_bad_problem_apart_and_give_the_gradient(varies):
    def score(x):
        grid = jd.Grid((20, 18), ((0, x[0]), (0, 1)))
        wall = jd.Robin(x[1], 1, 2) if varies else jd.Neumann(x[1])
        k = x[2] * (1 + grid.coordinates[1] if varies else 1)
        sol = grid.poisson(x[3], ((jd.Dirichlet(x[4]), wall), jd.Neumann()), k, x[5])
        return jnp.sum(sol.value**2), sol.status

    both = jax.jit(jax.vmap(jax.value_and_grad(score, has_aux=True)))
    x = np.array([[1, 2, 3, 4, 5, 6.0], [1, 2, -3, 4, 5, 6]])
    (value, status), grads = both(x)
    assert status.tolist() == [jd.Status.ok, jd.Status.invalid_input] and np.isnan(
        value[1]
    )
    expected = [
        central_difference(lambda x: both(x)[0][0][0], x, e, 1e-5) for e in np.eye(6)
    ]
    assert_close(grads[0], expected, 1e-6)
    assert export(score, x[0]).out_avals[0].shape == ()


def test_float32_works_in_any_unit_and_compiles_once(float32):
    def solved(unit):
        grid = jd.Grid(513, (0, unit))
        k = np.full(513, 3 * unit**2)
        return grid.poisson(24.0, jd.Dirichlet(300), k).value

    assert solved(1e-6).dtype == np.float32
    with count_compilations() as compilations:
        u = np.asarray(solved(1e6))
    x = np.linspace(0, 1, 513)
    assert_close(u - 300, 4 * x * (1 - x), 1e-2)
    assert not compilations


def test_misuse_is_named():
    grid = jd.Grid((5, 4), periodic=(False, True))
    for message, attempt in [
        (
            "3 entries, but the grid has 2",
            lambda: grid.laplacian(0, [jd.Neumann()] * 3),
        ),
        (
            "3 conditions for axis 0",
            lambda: grid.laplacian(0, ([jd.Neumann()] * 3, None)),
        ),
        ("axis 1, which is periodic", lambda: grid.laplacian(0, [jd.Neumann()] * 2)),
        ("axis 0, which has walls", lambda: grid.laplacian(0)),
        (
            r"shape \(5,\), but a face",
            lambda: grid.constrain(0, jd.Dirichlet(np.ones(5))),
        ),
        (r"u has shape \(4, 5\)", lambda: grid.gradient(np.ones((4, 5)))),
        ("coefficient is -1", lambda: grid.poisson(0, jd.Neumann(), -1)),
        ("does not balance", lambda: grid.poisson(1, jd.Neumann())),
        ("f is nan", lambda: grid.poisson(np.nan, jd.Neumann())),
        ("singular", lambda: jd.Grid(3).poisson(1, jd.Dirichlet(), shift=-8)),
        ("bounds must be finite", lambda: jd.Grid(3, (1, 0))),
        ("over half", lambda: grid.sponge(0.6, 1)),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()


def test_a_grid_and_its_conditions_can_be_saved(tmp_path):
    for x in (jd.Grid((5, 4), periodic=(False, True)), jd.Robin(1, 2, [3, 4])):
        jd.save(tmp_path / "x", x)
        assert eqx.tree_equal(jd.load(tmp_path / "x"), x)


@pytest.mark.parametrize("shape", [(1001, 5), (5, 1001), (65, 65)])
def test_fluxes_that_do_not_balance_are_refused_on_a_grid_of_any_shape(shape):
    def solve(outflow):
        walls = (jd.Neumann(1.0), jd.Neumann(-outflow)), jd.Neumann(0.0)
        return jd.Grid(shape).poisson(0.0, walls)

    assert solve(1.0).ok
    with pytest.raises(ValueError, match="does not balance"):
        solve(0.6)


@pytest.mark.slow
def test_the_gradient_in_b_holds_where_a_robin_wall_is_pinned():
    # −u″ = 1 gives u = x (1 − x) / 2 + b / 2.
    def line(b):
        return jd.Grid(17).poisson(1.0, jd.Robin(1, b, 0)).value

    assert_close(jax.jacrev(line)(0.0), 0.5, 1e-8)

    @jax.jit
    def plane(b):
        walls = (jd.Robin(2, b, np.arange(7.0)), jd.Neumann(1.0)), jd.Robin(1, 1, 3)
        k = 1 + np.arange(63.0).reshape(9, 7) / 20
        return jd.Grid((9, 7)).poisson(1.0, walls, k, 2.0).value

    expected = central_difference(plane, 0.0, 1.0, 1e-4)
    assert_close(jax.jvp(plane, (0.0,), (1.0,))[1], expected, 1e-4)


def test_what_float32_would_flush_to_zero_is_refused(float32):
    vast = jd.Grid(64, (0, 1e20), True)
    f = np.sin(np.arange(64) * np.pi / 32)
    for call in (
        lambda: 6e-39 * jd.Fourier(1e-9, 2),
        lambda: jd.Fourier(1e-9, 2) / 1e39,
        lambda: jd.Grid(9).poisson(1.0, jd.Dirichlet(), 6e-39),
        lambda: jd.Grid(64, (0, 1e10), True).poisson(f, coefficient=1e-20),
        lambda: vast.poisson(1e-30 * f),
        lambda: vast.laplacian(1e30 * f, coefficient=2 + f),
        lambda: vast.project(f[None]),
        lambda: jd.RTS(cutoff=1e-39),
        lambda: jd.RTS(cutoff=0.1)(1e-40 * f),
    ):
        with pytest.raises(ValueError, match="Rescale"):
            call()
    assert jax.jit(jd.Grid.poisson)(vast, f).status == jd.Status.invalid_input
    assert_close(jd.Grid((3, 3, 3), (0, 1e-14)).integrate(1e30), 1e-12, 1e-5)
    with pytest.warns(RuntimeWarning, match="overflowed"):
        assert not jd.RTS(cutoff=1e-22)(1e30 * f, 1e20, deriv=2).ok


def test_fields_with_names_are_paired_by_them(rng):
    grid, walls = jd.Grid((5, 5)), jd.Dirichlet(0.0)
    u, k = (xr.DataArray(x, dims=("x", "y")) for x in rng.uniform(1, 2, (2, 5, 5)))
    assert_close(grid.laplacian(u, walls, k.T), grid.laplacian(u.data, walls, k.data))
    expected = grid.poisson(u.data, walls, k.data, k.data).value
    assert_close(grid.poisson(u, walls, k.T, k.T).value, expected)


@pytest.mark.slow
def test_islands_of_contrast_find_their_level_in_float32(rng):
    k = np.where(rng.random((129, 129)) < 0.4, 1e-6, 1.0)
    # The same finite volumes, with the first and the last row pinned.
    index, share = np.arange(k.size).reshape(k.shape), np.r_[0.5, np.ones(127), 0.5]
    edges = sparse.lil_array((k.size, k.size))
    for a, b, widths in (
        (index[1:], index[:-1], share),
        (index[:, 1:], index[:, :-1], share[:, None]),
    ):
        edges[a, b] = 2 * widths / (1 / k.flat[a] + 1 / k.flat[b])
    matrix, free = (
        csgraph.laplacian((edges + edges.T).tocsr()).tocsr(),
        slice(129, -129),
    )
    expected = spsolve(matrix[free, free], -matrix[free, -129:].sum(1))
    with jax.enable_x64(False):
        walls = (jd.Dirichlet(0.0), jd.Dirichlet(1.0)), jd.Neumann(0.0)
        sol = jd.Grid(k.shape).poisson(0.0, walls, k)
        assert sol.ok
    assert_close(np.ravel(sol.value)[free], expected, 2e-3)


@pytest.mark.parametrize("shape", [(3, 4), (4, 3, 3), (530, 501)])
def test_poisson_inverts_the_laplacian_on_the_least_grids_and_in_parts(shape, rng):
    grid, f = jd.Grid(shape), rng.normal(size=shape)
    first = jd.Dirichlet(rng.normal(size=shape[1:])), jd.Neumann(0.3)
    walls = first, *[(jd.Neumann(-1.0), jd.Dirichlet(2.0))] * (len(shape) - 1)
    u = grid.poisson(f, walls, 2.0, 0.5).value
    free = (slice(1, None), *[slice(-1)] * (len(shape) - 1))
    assert_close((0.5 * u - grid.laplacian(u, walls, 2.0))[free], f[free], 1e-7)


STRETCHED = """
import numpy as np, jaxdiff as jd
grid = jd.Grid((4, 257), ((0, 1), (0, 0.01)), (False, True))
k = np.exp(np.random.default_rng(0).normal(size=257)) * np.ones((4, 1))
u = grid.poisson(0.0, ((jd.Dirichlet(1.0), jd.Dirichlet(4.0)), None), k).value
print(abs(u - np.arange(1, 5)[:, None]).max())
"""


@pytest.mark.slow
def test_no_heat_leaks_from_flat_cells_when_xla_fuses_products_and_sums():
    assert float(run_python("-c", STRETCHED, optimised=True)) < 1e-4
