"""Unsymmetric data is never mirrored."""

import numpy as np
import pytest
import ufl
from helpers import dirichlet, distance, poisson, schroedinger, symbols, unit_boundary

import dolfinx_symts as symts

GRID = symts.TwoScaleGrid(4, 24)


def thin_layer(x):
    """Between the coarse nodes, and wide enough only for the fine ones."""
    return 1 + (abs(x[2] - 7 / 24) < 0.01)


def small_patch(x):
    return unit_boundary(3)(x) & ~(
        (x[0] < 1e-9) & (abs(x[1] - 0.5) < 0.1) & (abs(x[2] - 0.5) < 0.1)
    )


CASES = {
    "load": (poisson(lambda x: x[0]), {}, "the load", 3),
    "tiny load": (poisson(lambda x: 1e-14 * (x[0] + 2 * x[1] + 3 * x[2])), {}, "the load", 4),
    "slight load": (poisson(lambda x: 1 + 1e-8 * x[1]), {}, "the load", 3),
    "invisible load": (poisson(lambda x: 1 + np.sin(8 * np.pi * x[1])), {}, "the load", 3),
    "layer in the load": (poisson(thin_layer), {}, "the load", 3),
    "layer in the potential": (poisson(potential=thin_layer), {}, "the operator", 3),
    "diffusion": (poisson(diffusion=lambda x: 1 + 5 * x[0]), {}, "the operator", 3),
    "tiny operator": (poisson(diffusion=lambda x: 1e-14 * (1 + x[0])), {}, "the operator", 3),
    "beside a huge coefficient": (
        poisson(diffusion=lambda x: np.where(x.min(axis=0) > 0.75, 1e6, 1 + 1e-6 * x[0])),
        {},
        "the operator",
        3,
    ),
    "boundary values": (
        poisson(),
        {"bcs": dirichlet(lambda x: 1e-3 * x[2], unit_boundary(3))},
        "the boundary data",
        3,
    ),
    "part of a face": (poisson(), {"bcs": dirichlet(0.0, small_patch)}, "the boundary data", 3),
}


@pytest.mark.parametrize("name", CASES)
def test_unsymmetric_data(name):
    forms, options, part, solves = CASES[name]
    with pytest.raises(symts.SymmetryError, match=rf"swap x\[\d\] <-> x\[\d\], {part}") as raised:
        symts.LinearProblem(forms, GRID, method="symmetrized", **options).solve()
    others = {"the operator", "the load", "the boundary data"} - {part}
    assert not any(other in str(raised.value) for other in others)

    auto = symts.LinearProblem(forms, GRID, **options).solve()
    every = symts.LinearProblem(forms, GRID, method="two-scale", **options).solve()
    assert (auto.report.method, len(auto.report.solves)) == ("two-scale", solves)
    assert distance(auto, every) < 1e-8


def test_a_symmetric_solution_is_not_enough():
    def forms(V):
        u, v, x = symbols(V)
        A, exact = ufl.as_matrix([[1 + 5 * x[0], 0], [0, 1]]), solution(x, ufl)
        f = -ufl.div(A * ufl.grad(exact))
        return ufl.inner(A * ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx

    def solution(x, lib=np):
        return lib.sin(np.pi * x[0]) * lib.sin(np.pi * x[1])

    u = symts.LinearProblem(forms, symts.TwoScaleGrid(16, 256, dim=2)).solve()
    assert u.report.symmetry == ((0,), (1,))
    assert u.error(solution) < 5e-5


def test_a_huge_penalty_does_not_hide_the_load():
    def forms(V):
        (a, L), (u, v, _) = poisson(lambda x: x[0])(V), symbols(V)
        return a + 1e12 * ufl.inner(u, v) * ufl.ds, L + ufl.inner(1e12, v) * ufl.ds

    with pytest.raises(symts.SymmetryError, match="the load"):
        symts.LinearProblem(forms, GRID, bcs=None, method="symmetrized").solve()


def test_a_box_of_1_by_1_by_2_takes_three_solves():
    grid = symts.TwoScaleGrid((4, 4, 8), (12, 12, 24), box=(0, (1, 1, 2)))
    u = symts.LinearProblem(poisson(), grid).solve()
    assert u.report.symmetry == ((0, 1), (2,))
    assert [each.cells for each in u.report.solves] == [(4, 4, 8), (12, 4, 8), (4, 4, 24)]
    assert distance(u, symts.LinearProblem(poisson(), grid, method="two-scale").solve()) < 1e-10
    with pytest.raises(symts.SymmetryError, match=r"x\[0\] <-> x\[2\], the grid"):
        symts.LinearProblem(poisson(), grid, method="symmetrized").solve()


@pytest.mark.parametrize(
    "grid",
    [
        symts.TwoScaleGrid(3, 500, box=(1000, 1001)),
        symts.TwoScaleGrid(3, 40, box=(0, 1e-6), grading=symts.boundary_grading(5)),
        symts.TwoScaleGrid(3, 10, grading=[lambda t: t**2, np.square, lambda t: t * t]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*solutions differ")
def test_round_off_is_not_taken_for_asymmetry(grid):
    forms = poisson(lambda x: np.cos(x[0] + x[1] + x[2]), potential=lambda x: x[0] * x[1] * x[2])
    assert symts.LinearProblem(forms, grid).solve().report.method == "symmetrized"


def test_different_gradings_are_not_symmetric():
    grid = symts.TwoScaleGrid(3, 9, grading=[np.square, None, np.square])
    assert symts.LinearProblem(poisson(), grid).solve().report.symmetry == ((0, 2), (1,))


def test_the_mass_form_counts():
    with pytest.raises(symts.SymmetryError, match="the mass form differs"):
        symts.EigenProblem(schroedinger(lambda x: 1 + x[0]), GRID, method="symmetrized").solve()


def test_each_solve_tests_again():
    slope = [0.0]
    problem = symts.LinearProblem(poisson(lambda x: 1 + slope[0] * x[0]), GRID)
    assert problem.solve().report.method == "symmetrized"
    slope[0] = 1.0
    assert problem.solve().report.method == "two-scale"
