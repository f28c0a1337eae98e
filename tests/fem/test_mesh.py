import sys

import equinox as eqx
import jax
import meshio
import numpy as np
import pytest

import jaxdiff as jd

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = [[0, 1, 2], [0, 2, 3]]


def volume(mesh):
    corners = np.asarray(mesh.points)[mesh.cells]
    sizes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    return sizes.sum() / [1, 2, 6][mesh.dim - 1]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [[0, 1, 2], [0, 2, 4]], r"cells is 4 at index \(1, 2\).*out of range"),
        (SQUARE, [[0, 1, -1]], "out of range"),
        (SQUARE, [[0, 1, 2], [0, 3, 3]], r"cells\[1\] is degenerate"),
        ([[0.1, 0.1], [0.2, 0.4], [0.3, 0.7]], [[0, 1, 2]], "degenerate"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], r"cells\[0\] and cells\[1\] overlap"),
        (SQUARE, [*HALVES, [2, 1, 0]], "at most two"),
        (SQUARE.T, HALVES, "transposing"),
        (SQUARE, [[0, 1, 2, 3]], "row of 3"),
        (SQUARE * [1, np.nan], HALVES, r"points is nan at index \(0, 1\)"),
    ],
)
def test_a_bad_mesh_is_named(points, cells, message):
    with pytest.raises(ValueError, match=message):
        jd.fem.Mesh(points, cells)


def test_cells_must_be_concrete_integers():
    with pytest.raises(TypeError, match="integers"):
        jd.fem.Mesh(SQUARE, np.array(HALVES, float))
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(jd.fem.Mesh)(SQUARE, np.array(HALVES))


def test_a_mesh_that_was_folded_after_construction_is_named():
    mesh = jd.fem.Mesh(SQUARE, HALVES)
    mesh = eqx.tree_at(lambda m: m.points, mesh, mesh.points.at[3, 0].set(2))
    with pytest.raises(ValueError, match="overlap"):
        jd.fem.poisson(jd.fem.Space(mesh), 1.0)


def test_stock_shapes_have_their_volumes():
    assert volume(jd.fem.box(3, low=-1)) == pytest.approx(2)
    assert volume(jd.fem.box(2, 3, 1, high=(1, 2, 3))) == pytest.approx(6)
    assert volume(jd.fem.l_shape(1)) == pytest.approx(3)
    assert volume(jd.fem.disc(3)) == pytest.approx(16 * np.sin(np.pi / 16))
    holed = jd.fem.box(4, 4).without(lambda x: abs(x - 0.5).max() < 0.25)
    assert volume(holed) == pytest.approx(0.75) and len(holed.boundary) == 24
    with pytest.raises(ValueError, match="over the limit"):
        jd.fem.box(10**6, 10**6)
    with pytest.raises(ValueError, match="over the limit"):
        jd.fem.box(1, 1).refine(20)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_refining_keeps_the_domain_and_leaves_no_crack(dim, rng):
    mesh = jd.fem.box(*[2] * dim)
    assert len(mesh.refine(2).cells) == len(mesh.cells) * 4**dim
    for _ in range(3):
        marked = rng.random(len(mesh.cells)) < 0.4
        coarse, mesh = mesh, mesh.refine(marked)
        assert len(mesh.cells) >= len(coarse.cells) + marked.sum()
    centres = np.asarray(mesh.points)[mesh.boundary].mean(1)
    assert volume(mesh) == pytest.approx(1)
    assert np.allclose(abs(centres - 0.5).max(1), 0.5)


@pytest.mark.parametrize(("dim", "name"), [(1, "a.vtk"), (2, "a.vtu"), (3, "a.mesh")])
def test_a_mesh_comes_back_from_a_file(tmp_path, dim, name):
    mesh = jd.fem.box(*[2] * dim)
    mesh.write(tmp_path / name)
    assert eqx.tree_equal(jd.fem.Mesh.read(tmp_path / name), mesh)


def test_a_file_may_hold_edges_and_unused_points_but_no_quads(tmp_path):
    path, points = tmp_path / "a.vtu", np.pad([[5, 5], *SQUARE], ((0, 0), (0, 1)))
    cells = [("line", [[1, 2]]), *(("triangle", [np.add(x, 1)]) for x in HALVES)]
    meshio.write_points_cells(path, points, cells)
    assert np.array_equal(jd.fem.Space(jd.fem.Mesh.read(path)).nodes, SQUARE)
    meshio.write_points_cells(path, points, [*cells, ("quad", [[0, 1, 2, 3]])])
    with pytest.raises(ValueError, match="quad"):
        jd.fem.Mesh.read(path)
    path.write_text("not a mesh")
    with pytest.raises(ValueError, match="cannot read"):
        jd.fem.Mesh.read(path)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "skfem", None)
    with pytest.raises(ImportError, match=r"jaxdiff\[fem\]"):
        jd.fem.disc()


def test_a_far_mesh_keeps_its_digits_and_moves_by_its_points_alone(float32):
    near = jd.fem.box(3, 3)
    mesh = jd.fem.Mesh(np.asarray(near.points, float) * 1.1 + 1e5, near.cells)

    def area(mesh):
        return jd.fem.Space(mesh).load(1.0).sum()

    value, gradient = jax.value_and_grad(area)(mesh)
    assert value == pytest.approx(1.21, rel=1e-5)
    assert gradient.points.any() and not gradient.remainder.any()


@pytest.mark.parametrize("cells", [(3,), (2, 2), (2, 2, 2)])
def test_a_written_mesh_is_gmsh_with_positive_volumes(cells, tmp_path):
    box = jd.fem.box(*cells)
    jd.fem.Mesh(box.points, np.sort(box.cells)[:, ::-1]).write(tmp_path / "box.msh")
    assert (tmp_path / "box.msh").read_bytes().startswith(b"$MeshFormat")
    data = meshio.read(tmp_path / "box.msh", "gmsh")
    corners = data.points[data.cells[0].data][..., : len(cells)]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1])
    assert volumes.min() > 0 and np.isclose(volumes.sum(), (1, 2, 6)[len(cells) - 1])
    assert len(jd.fem.Mesh.read(tmp_path / "box.msh").cells) == len(volumes)


@pytest.mark.parametrize("ending", ["stl", "obj", "off", "ply", "nonsense"])
def test_a_format_that_would_drop_the_cells_is_refused(ending, tmp_path):
    with pytest.raises(ValueError, match=r"Use \.vtu"):
        jd.fem.box(2, 2, 2).write(tmp_path / f"box.{ending}")
    assert not list(tmp_path.iterdir())


def test_a_cell_that_is_listed_twice_is_read_once(tmp_path):
    points, cells = (
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0.0]],
        [[1, 3, 2], [0, 1, 2]],
    )
    blocks = [("triangle", cells), ("triangle", [[2, 0, 1]])]
    meshio.write_points_cells(tmp_path / "a.vtu", points, blocks)
    assert jd.fem.Mesh.read(tmp_path / "a.vtu").cells.tolist() == cells
