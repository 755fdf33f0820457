"""Plane layers are solved exactly, and cells may be as small as 1e-12 of the box."""

import numpy as np
import pytest
import ufl
from helpers import constant, distance, field, symbols

import dolfinx_symts as symts

# Silicon, thermal paste and copper, as in HotSpot's first example.
SIDE = 0.016
DEPTHS = np.array([0, 1.5e-4, 1.7e-4, 1.17e-3])
CONDUCTIVITIES = np.array([130.0, 4.0, 400.0])
DIRECT = {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}


def through(vertices):
    fractions = (vertices - vertices[0]) / (vertices[-1] - vertices[0])
    return lambda t: np.interp(t, np.linspace(0, 1, len(vertices)), fractions)


def stack(axis, cells=(6, 4, 5), layer_cells=3):
    counts = [layer_cells if k == axis else count for k, count in enumerate(cells)]
    sides = [DEPTHS[-1] if k == axis else SIDE for k in range(len(cells))]
    grading = [through(DEPTHS) if k == axis else None for k in range(len(cells))]
    return symts.TwoScaleGrid(counts, counts, box=(0, sides), grading=grading)


def stated(V, axis, values=CONDUCTIVITIES):
    z = ufl.real(ufl.SpatialCoordinate(V.mesh)[axis])
    upper = ufl.conditional(z < DEPTHS[2], values[1], values[2])
    return ufl.conditional(z < DEPTHS[1], values[0], upper)


def tabulated(V, axis):
    return field(V, lambda x: CONDUCTIVITIES[np.searchsorted(DEPTHS, x[axis]) - 1], ("DG", 0))


def cross_ply(V, axis):
    entries = [stated(V, axis, np.roll(CONDUCTIVITIES, k - axis)) for k in range(3)]
    return ufl.diag(ufl.as_vector(entries))


def chip(axis, material, cooling):
    def forms(V):
        u, v, x = symbols(V)
        flux = ufl.conditional(ufl.real(x[(axis + 1) % len(x)]) < SIDE / 2, 2e5, 0)
        a = ufl.inner(material(V, axis) * ufl.grad(u), ufl.grad(v)) * ufl.dx
        a += constant(V, cooling) * ufl.inner(u, v) * symts.ds(V, f"x{axis}+")
        return a, ufl.inner(flux, v) * symts.ds(V, f"x{axis}-")

    return forms


def iterations(u):
    return max(solve.iterations for solve in u.report.solves)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(
    ("material", "cooling", "layer_cells"),
    [(stated, 39000, 3), (tabulated, 5, 3), (cross_ply, 39000, 3), (cross_ply, 100, 9)],
)
def test_a_chip_has_the_resistances_in_series(axis, material, cooling, layer_cells):
    grid = stack(axis, (6, 4, 4), layer_cells)
    u = symts.LinearProblem(chip(axis, material, cooling), grid, bcs=None, degree=3).solve()
    mean = u.assemble(lambda V, u: u * symts.ds(V, f"x{axis}-")) / SIDE**2
    assert mean == pytest.approx(1e5 * (1 / cooling + sum(np.diff(DEPTHS) / CONDUCTIVITIES)))
    assert iterations(u) <= 3


@pytest.mark.parametrize(
    "options",
    [
        {"bcs": symts.Dirichlet(0, ["x0-", "x2+"])},
        {"periodic": [True, False, True], "nullspace": "constant", "bcs": None},
        {"nullspace": "constant", "bcs": None},
    ],
)
def test_layered_soil(options):
    def forms(V):
        u, v, x = symbols(V)
        permeability = stated(V, 1, [1e-5, 1e-11, 1e-7])
        wells = ufl.cos(2 * np.pi * x[0] / SIDE) * (1 + x[1] / DEPTHS[-1] + x[2] / SIDE)
        a = permeability * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return a, ufl.inner(wells, v) * ufl.dx

    u = symts.LinearProblem(forms, stack(1), degree=2, **options).solve()
    assert iterations(u) <= 3
    direct = symts.LinearProblem(forms, stack(1), degree=2, **options, **DIRECT).solve()
    assert distance(u, direct) < 1e-7


def test_layers_with_a_reaction_on_two_scales():
    def forms(V):
        u, v, x = symbols(V)
        a = ufl.exp(9 * x[1]) * ufl.inner(ufl.grad(u), ufl.grad(v)) + 40 * x[1] * ufl.inner(u, v)
        return a * ufl.dx, ufl.inner(x[0], v) * ufl.dx

    grid = symts.TwoScaleGrid(4, 12, dim=2)
    u = symts.LinearProblem(forms, grid, degree=2).solve()
    assert iterations(u) <= 3
    assert distance(u, symts.LinearProblem(forms, grid, degree=2, **DIRECT).solve()) < 1e-8


def towards(point, count, dim=2, smallest=1e-12):
    """Return a grid on the unit box, whose cells shrink geometrically towards a point."""
    offsets = np.geomspace(smallest, 1, count)
    vertices = np.unique(np.r_[point - point * offsets, point, point + (1 - point) * offsets])
    cells = len(vertices) - 1
    return symts.TwoScaleGrid(cells, cells, dim=dim, grading=through(vertices))


@pytest.mark.parametrize(
    ("grid", "degree"),
    [
        (towards(0.5, 15), 2),
        (towards(0.5, 15), 8),
        (towards(0.0, 18), 4),
        (towards(1.0, 40), 1),
        (towards(1.0, 10, dim=3), 3),
    ],
)
@pytest.mark.parametrize("is_separable", [True, False])
def test_tiny_cells_keep_a_linear_solution(grid, degree, is_separable):
    def forms(V):
        u, v, x = symbols(V)
        kappa = ufl.conditional(ufl.real(x[1]) > 0.5, 160, 1)
        potential = 0 if is_separable else 300 * x[0] * x[1]
        a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(potential * u, v)
        return a * ufl.dx, ufl.inner(potential * (1 + x[0]) + 1e-30, v) * ufl.dx

    def exact(x):
        return 1 + x[0]

    bcs = symts.Dirichlet(exact, ["x0-", "x0+"])
    assert symts.LinearProblem(forms, grid, degree=degree, bcs=bcs).solve().error(exact) < 1e-8


@pytest.mark.parametrize("contrast", [5.0, 1e3])
def test_tiny_cells_on_a_checkerboard(contrast):
    """By Keller's duality the conductance of a square of four is the geometric mean."""

    def forms(V):
        u, v, x = symbols(V)
        kappa = ufl.conditional(ufl.real((x[0] - 0.5) * (x[1] - 0.5)) > 0, contrast, 1)
        return kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(1e-30, v) * ufl.dx

    bcs = [symts.Dirichlet(0, "x0-"), symts.Dirichlet(1, "x0+")]
    u = symts.LinearProblem(forms, towards(0.5, 16), degree=4, bcs=bcs).solve()

    # The energy within r of the corner is about r to twice the exponent of the singularity.
    exponent = 4 / np.pi * np.arctan(contrast**-0.5)
    assert u.reaction("x0+") == pytest.approx(contrast**0.5, rel=1e-4 + 3 * 1e-12 ** (2 * exponent))


@pytest.mark.parametrize("potential", [0.0, 1e-6])
def test_tiny_cells_keep_the_spectrum(potential):
    def forms(V):
        u, v, x = symbols(V)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) + potential * x[0] * x[1] * ufl.inner(u, v)
        return a * ufl.dx, ufl.inner(u, v) * ufl.dx

    found = symts.EigenProblem(forms, towards(0.5, 18), degree=6).solve(3).eigenvalues
    assert found / np.pi**2 == pytest.approx([2, 5, 5], rel=1e-5)
