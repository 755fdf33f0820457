"""Tolerances on the number that the user wants, extremes, and grids from vertices."""

import chip
import numpy as np
import pytest
import ufl
from helpers import IS_COMPLEX, dirichlet, poisson, symbols

import dolfinx_symts as symts

SQUARE = symts.AdaptiveGrid(dim=2)
# Saint-Venant's series for the torsion of a square.
PEAK, VOLUME = 0.07367135328151, 0.03514425373879


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        (lambda u: u.max(), PEAK),
        (lambda u: u.integral(), VOLUME),
        (lambda u: [u([0.5, 0.5])[0], u.reaction("x0-"), u.min()], [PEAK, -0.25, 0]),
    ],
)
@pytest.mark.parametrize("grid", [SQUARE, symts.TwoScaleGrid(4, 8, dim=2)])
def test_an_output_meets_its_tolerance(output, expected, grid):
    u = symts.LinearProblem(poisson(), grid, degree=4).solve(tol=1e-8, output=output)
    assert output(u) == pytest.approx(expected, abs=1e-8)


def test_an_output_stops_sooner_than_the_norm():
    problem = symts.LinearProblem(poisson(), SQUARE)
    for_norm = problem.solve(rtol=1e-9)
    for_volume = problem.solve(rtol=1e-9, output=lambda u: u.integral())
    assert for_volume.integral() == pytest.approx(VOLUME, rel=1e-9)
    assert for_volume.report.solves[0].unknowns <= for_norm.report.solves[0].unknowns


def test_outputs_of_nonlinear_and_time_dependent_problems():
    def kirchhoff(V, u):
        v = ufl.TestFunction(V)
        return (ufl.inner((1 + u) * ufl.grad(u), ufl.grad(v)) - ufl.inner(20, v)) * ufl.dx

    def heat(V, u, u_t, t):
        v = ufl.TestFunction(V)
        return (ufl.inner(u_t, v) + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx

    u = symts.NonlinearProblem(kirchhoff, SQUARE).solve(rtol=1e-6, output=lambda u: u.max())
    assert u.max() == pytest.approx(np.sqrt(1 + 40 * PEAK) - 1, rel=1e-6)

    quench = symts.TimeDependentProblem(heat, SQUARE, initial=lambda x: 1 + 0 * x[0])
    series = quench.solve([0.05], tol=1e-4, output=lambda series: series[0].integral())
    k = np.pi * np.arange(1, 30, 2)
    assert series[0].integral() == pytest.approx(
        np.sum(8 / k**2 * np.exp(-k * k / 20)) ** 2, abs=1e-4
    )


@pytest.mark.skipif(IS_COMPLEX, reason="the data are real")
def test_the_hottest_point_of_a_chip():
    """The value is from the cosine series with the layers' transfer matrices."""
    problem = symts.LinearProblem(chip.forms, symts.AdaptiveGrid(box=chip.BOX), bcs=None)
    assert problem.solve(tol=0.05, output=lambda u: u.max()).max() == pytest.approx(
        chip.HOTTEST, abs=0.05
    )
    assert problem.solve(rtol=1e-3).max() == pytest.approx(chip.HOTTEST, abs=0.1)


def test_the_flux_at_the_end_of_a_dirichlet_part_is_named_as_diverging():
    def steepest(u):
        return u.field(lambda V, u: ufl.sqrt(ufl.inner(ufl.grad(u), ufl.grad(u)))).max()

    bcs = dirichlet(0.0, lambda x: (x[1] < 1e-14) & (x[0] <= 0.5 + 1e-14))
    with pytest.raises(symts.ConvergenceError, match="relative.*does not converge"):
        symts.LinearProblem(poisson(), SQUARE, bcs=bcs).solve(rtol=1e-2, output=steepest)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"output": lambda u: u.max()}, ValueError, "needs a tolerance"),
        ({"output": 3, "tol": 1}, TypeError, "function of the result"),
        ({"output": lambda u: np.nan, "tol": 1}, ValueError, "finite numbers"),
        ({"output": lambda u: u, "tol": 1}, ValueError, "finite numbers"),
    ],
)
def test_bad_outputs(options, error, message):
    with pytest.raises(error, match=message):
        symts.LinearProblem(poisson(), SQUARE).solve(**options)


@pytest.mark.parametrize("grid", [symts.TwoScaleGrid(1, 1), symts.TwoScaleGrid(2, 90)])
def test_extremes_between_the_nodes(grid):
    def bowl(x):
        return 3 - (x[0] - 0.31) ** 2 - 2 * (x[1] - 0.77) ** 2 - (x[2] - 0.123) ** 2

    def forms(V):
        u, v, x = symbols(V)
        return ufl.inner(u, v) * ufl.dx, ufl.inner(bowl(x), v) * ufl.dx

    u = symts.LinearProblem(forms, grid, bcs=None, degree=2).solve()
    assert (u.max(), u.min()) == pytest.approx((3, bowl([1, 0, 1])), abs=1e-9)
    assert u.field(lambda V, u: u.dx(1)).max() == pytest.approx(3.08)
    with pytest.raises(ValueError, match="scalar"):
        u.field(lambda V, u: ufl.grad(u)).max()


def test_a_grid_from_vertices():
    axes = [[-0.1, 0.3, 0.7, 2.0], [5, 5 + 1e-9, 6]]
    grid = symts.TwoScaleGrid.from_vertices(axes, split=2)
    assert (grid.coarse, grid.fine, grid.box) == ((3, 2), (6, 4), ((-0.1, 5), (2, 6)))
    x = (
        symts.LinearProblem(poisson(), grid)
        .solve()
        .field(lambda V, u: ufl.SpatialCoordinate(V.mesh)[0])
    )
    assert x.sample(None, 5) == pytest.approx([-0.1, 0.1, 0.3, 0.5, 0.7, 1.35, 2])
    for bad in [[0, 1], [1, 1]], [[0, 1], [0]], [[0, 1]], [[0, np.inf], [0, 1]]:
        with pytest.raises(ValueError, match="vertices|dim"):
            symts.TwoScaleGrid.from_vertices(bad)
