"""Source problems as users bring them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    IS_COMPLEX,
    constant,
    dirichlet,
    distance,
    field,
    operator,
    poisson,
    random_points,
    scipy_poisson,
    slope,
    symbols,
    unit_boundary,
)
from scipy.interpolate import RegularGridInterpolator

import dolfinx_symts as symts

GRID = symts.TwoScaleGrid(6, 24)
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def solve(forms, grid=GRID, **options):
    return symts.LinearProblem(forms, grid, **options).solve()


def sines(x):
    return np.prod(np.sin(np.pi * x[:2]), axis=0)


@pytest.mark.parametrize("dim", [2, 3])
def test_agrees_with_scipy_on_an_irregular_box(dim):
    def load(x):
        return np.exp(x[0]) * (1 + x[1] ** 2)

    coarse, fine, high = (3, 4, 5)[:dim], (7, 13, 6)[:dim], (1.0, 2.0, 0.5)[:dim]
    grid = symts.TwoScaleGrid(coarse, fine, dim=dim, box=(0, high), grading=np.square)
    x = random_points(grid)

    def reference(cells):
        vertices = [b * np.linspace(0, 1, n + 1) ** 2 for b, n in zip(high, cells, strict=True)]
        return RegularGridInterpolator(vertices, scipy_poisson(vertices, load))(x.T)

    anisotropic = [reference((*coarse[:k], fine[k], *coarse[k + 1 :])) for k in range(dim)]
    combined = sum(anisotropic) - (dim - 1) * reference(coarse)
    assert np.allclose(solve(poisson(load), grid)(x), combined, rtol=0, atol=1e-11)
    standard = solve(poisson(load), grid, method="standard")
    assert np.allclose(standard(x), reference(fine), rtol=0, atol=1e-11)


def test_any_number_of_ranks_gives_the_serial_result():
    forms = poisson(lambda x: x[0] + x[1] * x[2], potential=lambda x: 50 * x[0] * x[1])
    assert distance(solve(forms), solve(forms, comm=MPI.COMM_SELF)) < 1e-11


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_order_of_each_degree_on_a_graded_grid(degree):
    forms, counts = poisson(lambda x: 2 * np.pi**2 * sines(x)), [4, 6, 8]
    grids = [
        symts.TwoScaleGrid(n, n * n, dim=2, grading=symts.point_grading(0.3, 1)) for n in counts
    ]
    errors = [solve(forms, grid, degree=degree).error(sines) for grid in grids]
    assert slope(np.square(counts), errors) == pytest.approx(degree + 1, abs=0.3)
    assert errors[-1] < 10.0 ** (-1 - 1.9 * degree)


@pytest.mark.parametrize(("coarse", "fine"), [(1, 1), (1, 3), (2, 2), (2, (2, 5, 2))])
def test_tiny_grids(coarse, fine):
    def plane(x):
        return 1 + x[0] - 2 * x[1]

    u = solve(
        poisson(0.0), symts.TwoScaleGrid(coarse, fine), bcs=dirichlet(plane, unit_boundary(3))
    )
    assert u.error(plane) < 1e-10


def test_dirichlet_neumann_and_robin_faces_with_mesh_tags():
    def exact(x, lib=np):
        return lib.exp(x[0]) * lib.cos(x[1] + x[2] / 2)

    def facets(V, marker):
        return mesh.locate_entities_boundary(V.mesh, 2, marker)

    def forms(V):
        u, v, x = symbols(V)
        robin = np.sort(facets(V, lambda x: np.isclose(x[1], 1)))
        tags = mesh.meshtags(V.mesh, 2, robin, np.ones_like(robin))
        ds, g = ufl.Measure("ds", domain=V.mesh, subdomain_data=tags), exact(x, ufl)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + constant(V, 30) * ufl.inner(u, v) * ds(1)
        flux = ufl.dot(ufl.grad(g), ufl.FacetNormal(V.mesh))
        L = ufl.inner(g / 4, v) * ufl.dx + ufl.inner(flux, v) * ds + ufl.inner(30 * g, v) * ds(1)
        return a, L

    def bcs(V):
        dofs = fem.locate_dofs_topological(V, 2, facets(V, lambda x: np.isclose(x[0], 0)))
        return [fem.dirichletbc(field(V, exact), dofs)]

    results = [solve(forms, symts.TwoScaleGrid(n, n * n), bcs=bcs) for n in (3, 5)]
    errors = [u.error(exact) for u in results]
    assert slope([9, 25], errors) == pytest.approx(2, abs=0.2)
    assert errors[-1] < 5e-4
    # The preconditioner follows these conditions exactly.
    assert max(each.iterations for each in results[-1].report.solves) <= 2


def test_dirichlet_on_part_of_a_face_only():
    def exact(x):
        return np.cos(np.pi * x[0]) * np.cos(np.pi * x[1])

    forms = poisson(lambda x: 2 * np.pi**2 * exact(x))
    bcs = dirichlet(exact, lambda x: np.isclose(x[0], 0) & (x[1] < 0.5 + 1e-9))
    u = solve(forms, symts.TwoScaleGrid(16, 128, dim=2), bcs=bcs)
    assert u.error(exact) < 1e-3
    assert not any(each.notes for each in u.report.solves)


def test_natural_conditions_and_a_zero_form():
    assert solve(poisson(3.0, potential=1e-3), bcs=None).error(lambda x: 3000) < 1e-5

    def no_load(V):
        return operator(V), ufl.ZeroBaseForm((ufl.TestFunction(V),))

    assert solve(no_load, bcs=dirichlet(2.0, unit_boundary(3))).error(lambda x: 2) < 1e-10


def convection(V):
    u, v, x = symbols(V)
    wind = ufl.as_vector([1 + x[1], 1 + x[0]])
    a = 1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.dot(wind, ufl.grad(u)), v)
    return a * ufl.dx, ufl.inner(constant(V, 1), v) * ufl.dx


HARD = {
    "inclusion": poisson(diffusion=lambda x: np.where((abs(x - 0.5) < 1 / 6).all(axis=0), 1e6, 1)),
    "checkerboard": poisson(diffusion=lambda x: 1e6 ** (np.floor(3 * x).sum(axis=0) % 2)),
    "layers": poisson(diffusion=lambda x: np.where(x[0] < 0.5, 1e-6, 1)),
    "helmholtz": poisson(potential=-75.0),
    "varying helmholtz": poisson(potential=lambda x: -100 - 400 * x[0] * x[1] * x[2]),
    "steep potential": poisson(potential=lambda x: 1e5 * (x[0] * x[1] * x[2]) ** 2),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.filterwarnings("ignore:.*solutions differ")
def test_hard_coefficients_agree_with_a_direct_solver(name):
    assert distance(solve(HARD[name]), solve(HARD[name], petsc_options=DIRECT)) < 1e-7


@pytest.mark.parametrize("name", ["inclusion", "helmholtz"])
def test_hard_coefficients_come_close_to_the_full_grid(name):
    grid = symts.TwoScaleGrid(12, 24)
    assert distance(solve(HARD[name], grid), solve(HARD[name], grid, method="standard")) < 0.05


def test_dominant_convection_needs_no_fallback():
    grid = symts.TwoScaleGrid(40, 160, dim=2, grading=symts.boundary_grading(4, "high"))
    u = solve(convection, grid)
    assert not any(each.notes for each in u.report.solves)
    assert distance(u, solve(convection, grid, method="standard")) < 0.02


def test_a_preconditioner_that_fails_is_replaced_and_the_report_says_so():
    """Nothing but DOLFINx's matrix is known here, and its diagonal does not show the flow."""
    u = solve(convection, symts.TwoScaleGrid(40, 40, dim=2), assembly="dolfinx")
    assert "fallback" in u.report.solves[-1].notes[0]
    assert "fallback" in str(u.report)
    assert distance(u, solve(convection, u.grid)) < 1e-8


@pytest.mark.parametrize(("degree", "grading"), [(1, None), (2, symts.point_grading(0.5, 8))])
def test_iterations_stay_flat_with_aspect_ratio_and_grading(degree, grading):
    forms = poisson(potential=lambda x: 100 * x[0] * x[1] * x[2])
    counts = [
        solve(forms, symts.TwoScaleGrid(6, 6 * ratio, grading=grading), degree=degree)
        .report.solves[-1]
        .iterations
        for ratio in (2, 8, 64)
    ]
    assert max(counts) <= min(min(counts) + 1, 12)


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex PETSc")
def test_a_complex_load_with_absorption():
    def exact(x):
        return (1 + 2j) * sines(x)

    forms = poisson(lambda x: (2 * np.pi**2 - 30 + 5j) * exact(x), potential=-30 + 5j)
    u = solve(forms, symts.TwoScaleGrid(8, 32, dim=2), degree=2)
    assert u.report.method == "symmetrized"
    assert u.error(exact) < 1e-4
