import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import eigh

import jaxdiff as jd

from ..helpers import assert_close
from .meshes import space_of

pytestmark = pytest.mark.xdist_group("fem")


def test_a_drum_swings_at_its_frequency_within_the_stable_step():
    space = space_of(2, 2)
    mode = jnp.sin(jnp.pi * space.nodes).prod(1)
    laplacian = jd.fem.Laplacian(space, 2.0)
    run = jd.leapfrog(
        lambda t, u, L: L(u), mode, 0, dt=0.005, steps=100, args=laplacian
    )
    assert_close(run.u[-1], -mode, 0.02)
    inner = np.ix_(laplacian.free, laplacian.free)
    matrices = (
        np.array(x.as_matrix())[inner] for x in (space.stiffness(2), space.mass())
    )
    assert 0.89 < laplacian.stable_step() * eigh(*matrices)[0][-1] ** 0.5 / 2 < 0.93


def test_heat_decays_at_its_rate_between_insulated_walls():
    space = space_of(2, 1, 10)
    mode = jnp.cos(jnp.pi * space.nodes[:, 0])
    term = diffrax.ODETerm(lambda t, u, L: L(u))
    laplacian = jd.fem.Laplacian(space, pinned=False)
    run = diffrax.diffeqsolve(term, diffrax.Heun(), 0, 0.05, 5e-4, 1 + mode, laplacian)
    assert_close(run.ys[0], 1 + np.exp(-0.05 * np.pi**2) * mode, 0.01)
