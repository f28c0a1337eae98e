import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd

from ..helpers import assert_close, central_difference, export

pytestmark = pytest.mark.xdist_group("advection")


def carried(grid, u, v, time, steps, boundary=None):
    """By Shu and Osher's Runge-Kutta method of third order."""

    def euler(u):
        return u + time / steps * grid.advect(u, v, boundary)

    def step(_, u):
        return u / 3 + 2 / 3 * euler(3 / 4 * u + euler(euler(u)) / 4)

    return np.asarray(jax.lax.fori_loop(0, steps, step, jnp.asarray(u)))


def test_it_is_of_fifth_order_through_extrema_and_reversals_of_the_flow():
    def error(n):
        grid = jd.Grid(n, (0, 2 * np.pi), periodic=True)
        x = np.asarray(grid.coordinates[0])
        exact = -(np.cos(x) ** 2) + np.sin(x) * (2 + np.sin(x))
        return abs(grid.advect(2 + np.sin(x), np.cos(x)) - exact).max()

    assert np.log2(error(80) / error(160)) > 4.8


@pytest.mark.parametrize(("speed", "size"), [(1.0, 1.0), (-1.0, 1e-12)])
def test_a_square_pulse_keeps_its_mass_and_does_not_ring(speed, size):
    grid, u = jd.Grid(100, periodic=True), 1.0 * (abs(np.arange(100) - 50) < 15)
    after = carried(grid, size * u, speed, 1, 250) / size
    assert after.min() > -0.005 and after.max() < 1.005
    assert abs(after - u).mean() < 0.04
    assert_close(after.sum(), u.sum(), 1e-13)


def test_a_front_comes_in_at_a_dirichlet_face_and_leaves_by_the_other():
    grid, ends = jd.Grid(101), (jd.Dirichlet(1.0), jd.Neumann())
    u = carried(grid, grid.constrain(0.0, ends), 1.0, 0.5, 125, ends)
    assert abs(grid.integrate(u) - 0.5) < 0.005 and -0.005 < u.min() < u.max() < 1.005
    assert_close(carried(grid, u, 1.0, 1, 250, ends), 1, 1e-4)


def test_open_faces_are_of_second_order_on_a_smooth_wave():
    def error(n):
        grid = jd.Grid(n + 1)
        x, ends = np.asarray(grid.coordinates[0]), jd.Neumann()
        u = carried(grid, np.exp(-60 * (x - 0.55) ** 2), 1.0, 0.4, n, ends)
        return abs(u - np.exp(-60 * (x - 0.95) ** 2)).mean()

    assert error(200) < error(100) / 3.8 < 1e-4


def test_the_integral_changes_by_the_flux_through_the_faces(rng):
    grid = jd.Grid((5, 6, 7), periodic=(False, True, False))
    u, v = rng.normal(size=grid.shape), rng.normal(size=(3, *grid.shape))
    assert abs(grid.integrate(grid.advect(u, v))) < 1e-13
    flux = (u * v).mean(2)
    out = np.trapezoid(flux[0, -1] - flux[0, 0], dx=1 / 6)
    out += np.trapezoid(flux[2, :, -1] - flux[2, :, 0], dx=1 / 4)
    assert_close(grid.integrate(grid.advect(u, v, jd.Neumann())), -out)


def test_each_axis_has_its_own_speed_and_spacing():
    grid = jd.Grid((40, 50), ((0, 2 * np.pi), (0, np.pi)), periodic=True)
    x, y = map(np.asarray, grid.coordinates)
    found = grid.advect(np.sin(x + 2 * y), (3.0, -np.ones_like(y)))
    assert_close(found, -np.cos(x + 2 * y), 1e-4)


def test_gradients_are_right_and_finite_on_flat_data(rng):
    grid = jd.Grid(12)

    def loss(x):
        return jnp.sum(jnp.sin(grid.advect(*x[:2], jd.Dirichlet(x[2])) / 9))

    grad = jax.jit(jax.grad(loss))
    point, way = ([*rng.normal(size=(2, 12)), rng.normal()] for _ in range(2))
    slope = sum(np.vdot(*x) for x in zip(grad(point), way, strict=True))
    assert_close(slope, central_difference(loss, point, way), 1e-6)
    step = np.float32(np.arange(12) > 5)
    for u in 0 * step, step, 1e-30 * step, 1e-18 * step:
        for v in 0 * step, 1 + 0 * step:
            assert np.abs(np.hstack(grad([u, v, np.float32(0)]))).max() < 100
    export(loss, point)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="needs 2 components"):
        jd.Grid((4, 5)).advect(0.0, np.ones((4, 5)))
    with pytest.raises(TypeError, match="cannot take complex"):
        jd.Grid(4).advect(1j * np.ones(4), 1.0)
