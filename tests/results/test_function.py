"""TwoScaleFunction, built by `combine` from known fields, against closed forms and DOLFINx."""

import tracemalloc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, assemble, field, random_points
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_symts as symts
from dolfinx_symts._tensor.grids.grid import axes_of
from dolfinx_symts._tensor.grids.scheme import two_scale_scheme


def interpolated(grid, function, degree=1):
    """Combine the interpolants of a function on the d + 1 grids."""
    coarse, *anisotropic = (
        function(np.meshgrid(*(a.nodes for a in axes_of(grid, cells, degree)), indexing="ij"))
        for cells in two_scale_scheme(grid.coarse, grid.fine).grids
    )
    vectors = [each.ravel(order="F") for each in anisotropic]
    return symts.combine(grid, coarse.ravel(order="F"), vectors, degree=degree)


def wavy(x):
    return np.sin(3 * x[0] + 1) * np.exp(x[1] * x[2]) + x[0] * x[2] ** 2


@st.composite
def grids(draw):
    dim = draw(st.integers(2, 4))
    coarse = draw(st.lists(st.integers(2, 3), min_size=dim, max_size=dim))
    fine = [count + draw(st.integers(0, 5)) for count in coarse]
    grading = draw(st.sampled_from([None, np.square, symts.point_grading(0.3)]))
    return symts.TwoScaleGrid(coarse, fine, dim=dim, box=(1.0, 2.0), grading=grading)


@pytest.mark.serial
@given(grids(), st.integers(1, 4), st.sampled_from([1.0, 0.6 + 0.8j]))
def test_polynomials_of_the_element_degree_are_exact(grid, p, phase):
    def power(x):
        return phase * np.prod(x, axis=0) ** p

    u, x, d = interpolated(grid, power, p), random_points(grid), grid.dim
    square, slope = (
        (2 ** (2 * p + 1) - 1) / (2 * p + 1),
        p**2 * (2 ** (2 * p - 1) - 1) / (2 * p - 1),
    )
    assert np.allclose(u(x), power(x), rtol=1e-10)
    assert np.allclose(u.gradient(x), p * power(x) / x, rtol=1e-8)
    assert np.allclose(u.sample(*x[:, :3]), power(np.meshgrid(*x[:, :3], indexing="ij")))
    assert u.integral() == pytest.approx(phase * ((2 ** (p + 1) - 1) / (p + 1)) ** d)
    assert u.norm() ** 2 == pytest.approx(square**d)
    assert u.norm("H1") ** 2 == pytest.approx(square**d + d * slope * square ** (d - 1))


@pytest.mark.serial
@given(grids(), st.sampled_from(["after", "before"]))
def test_postprocessing_recovers_quadratics_for_odd_counts_too(grid, when):
    def quadratic(x):  # linear in all axes but one at a time, so the combination holds it
        return np.sum(np.square(x), axis=0) + x[0] * x[1]

    u, x = interpolated(grid, quadratic).postprocess(when), random_points(grid)
    assert u.degree == 2
    assert np.allclose(u(x), quadratic(x), rtol=1e-10)
    assert u.error(quadratic) < 1e-10


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_trilinear_field_transfers_exactly_boundary_included(size):
    def trilinear(x):
        return (1 + x[0] / size) * (2 - x[1] / size) * (3 + x[2] / size)

    u = interpolated(symts.TwoScaleGrid(3, 7, box=(0, size)), trilinear)
    domain = mesh.create_box(COMM, [[0, 0, 0], [size] * 3], [5, 4, 3])
    V = fem.functionspace(domain, ("Lagrange", 2))
    assert np.allclose(field(V, u).x.array, field(V, trilinear).x.array, rtol=1e-13)
    with pytest.raises(ValueError, match="outside the box"):
        u(np.array([[size * (1 + 1e-6)], [0], [0]]))


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_to_function_agrees_with_dolfinx(degree):
    u = interpolated(symts.TwoScaleGrid(2, (4, 6, 2), grading=np.square), wavy, degree)
    uh = u.to_function()
    before = uh.x.array.copy()
    uh.x.scatter_forward()
    assert np.array_equal(uh.x.array, before)
    assert np.allclose(before, u(uh.function_space.tabulate_dof_coordinates().T), atol=1e-12)
    dx = ufl.dx(degree=2 * degree)
    squared = assemble((ufl.inner(uh, uh) + ufl.inner(ufl.grad(uh), ufl.grad(uh))) * dx)
    assert u.norm("H1") ** 2 == pytest.approx(squared, rel=1e-11)


def test_transfer_agrees_with_interpolate_nonmatching():
    source = interpolated(symts.TwoScaleGrid((3, 4, 5), (3, 4, 5)), wavy)
    uh, transferred = source.to_function(), source.to_function(7)
    V = transferred.function_space
    cell_map = V.mesh.topology.index_map(3)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    data = fem.create_interpolation_data(V, uh.function_space, cells, padding=1e-8)
    reference = fem.Function(V)
    reference.interpolate_nonmatching(uh, cells, data)
    assert np.allclose(transferred.x.array, reference.x.array, rtol=0, atol=1e-12)


def test_one_vector_is_mirrored():
    grid = symts.TwoScaleGrid(2, 5)
    coarse, fine = np.linspace(0, 1, 3), np.linspace(0, 1, 6)

    def vector(*nodes):
        return np.exp(np.prod(np.meshgrid(*nodes, indexing="ij"), axis=0)).ravel(order="F")

    u = symts.combine(grid, vector(coarse, coarse, coarse), [vector(fine, coarse, coarse)])
    assert u.error(interpolated(grid, lambda x: np.exp(np.prod(x, axis=0)))) < 1e-14
    with pytest.raises(symts.SymmetryError, match="grid"):
        symts.combine(symts.TwoScaleGrid(2, (5, 5, 6)), np.zeros(27), [np.zeros(54)])


@pytest.mark.serial
@pytest.mark.parametrize("norm", ["L2", "H1-seminorm"])
def test_a_tiny_difference_keeps_its_digits(norm):
    u = interpolated(symts.TwoScaleGrid(4, 12), wavy, 4)
    other = interpolated(symts.TwoScaleGrid(3, 6), wavy, 4)
    expected = u.error(other.__call__, norm, gradient=other.gradient)
    assert expected < 1e-4 * u.norm(norm)
    assert u.error(other, norm) == pytest.approx(expected, rel=1e-6)


@pytest.mark.serial
def test_a_billion_cells_need_no_more_memory_than_their_components():
    u = interpolated(symts.TwoScaleGrid(8, 1024), lambda x: x[0] * x[1] * x[2])
    tracemalloc.start()
    values = u.norm(), u.integral(), u.sample(None, None, 0.5)[-1, -1], u.postprocess().norm()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values == pytest.approx([3**-1.5, 1 / 8, 0.5, 3**-1.5])
    assert peak < 40e6


def test_points_as_users_write_them():
    u = interpolated(symts.TwoScaleGrid(2, 4, dim=2), lambda x: x[0] + 2 * x[1])
    assert u([[0, 1], [1, 1]]) == pytest.approx([2, 3])
    assert u(np.float32([[0.5], [1], [0]])) == pytest.approx([2.5])
    assert u(np.empty((3, 0))).shape == (0,)
    assert u.sample(None, 1).shape == (5,)
    for x, message in [
        (np.zeros((5, 2)), "transposed"),
        (np.full((3, 2), 0.5), "transposed"),
        ([[0.5], [np.nan]], "outside"),
    ]:
        with pytest.raises(ValueError, match=message):
            u(x)


def test_bad_requests():
    u = interpolated(symts.TwoScaleGrid(1, 4), wavy)
    for error, message, call in [
        (TypeError, "gradient=", lambda: u.error(wavy, "H1")),
        (ValueError, "norm must be", lambda: u.norm("max")),
        (ValueError, "must return shape", lambda: u.error(lambda x: x)),
        (ValueError, "3 axes", lambda: u.sample(0.5)),
        (ValueError, "at least 2 cells", lambda: u.postprocess("before")),
        (ValueError, "degree 1", lambda: u.postprocess().postprocess()),
        (MemoryError, "GB.*memory_limit", lambda: u.to_function(memory_limit=1e3)),
        (MemoryError, "GB", lambda: u.to_function(100_000)),
        (MemoryError, "GB", lambda: u.sample(*[np.zeros(100_000)] * 3)),
    ]:
        with pytest.raises(error, match=message):
            call()
