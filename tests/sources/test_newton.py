"""Newton's method on real jobs: singular starts, mixed units and unstable branches."""

import numpy as np
import pytest
import ufl
from helpers import IS_COMPLEX, constant, symbols

import dolfinx_symts as symts

pytestmark = pytest.mark.skipif(IS_COMPLEX, reason="these equations are real")
LORENZ = 2.44e-8


def joule(V, w):
    def product(one, other):
        return ufl.inner(ufl.grad(one), ufl.grad(other))

    v = ufl.TestFunction(V)
    sigma = 5.9e7 / (1 + 0.0039 * (w[1] - 293))
    heat = LORENZ * w[1] * product(w[1], v[1]) - product(w[0], w[0]) * v[1]
    return sigma * (product(w[0], v[0]) + heat) * ufl.dx


def bar(voltage, **options):
    grid = symts.TwoScaleGrid((4, 1, 1), (8, 2, 2), box=(0, (0.01, 0.002, 0.001)))
    bcs = [symts.Dirichlet((0, 293), "x0-"), symts.Dirichlet((voltage, 293), "x0+")]
    return symts.NonlinearProblem(joule, grid, shape=(2,), degree=3, bcs=bcs, **options)


@pytest.mark.parametrize(("voltage", "start"), [(0.1, 293), (0.03, 273), (-0.12, 400)])
def test_joule_heating_meets_kohlrausch(voltage, start):
    u = bar(voltage, initial=lambda x: np.array([0 * x[0], start + 0 * x[0]])).solve()
    peak = np.sqrt(293**2 + voltage**2 / (4 * LORENZ))
    assert u([0.005, 0.001, 0.0005])[1, 0] == pytest.approx(peak, abs=0.01)


@pytest.mark.parametrize("options", [{}, {"pc_type": "gamg"}, {"ksp_type": "bcgs"}])
def test_a_singular_start_is_an_error_and_no_crash(options):
    with pytest.raises((symts.ConvergenceError, ValueError)):
        bar(0.1, petsc_options=options).solve()


@pytest.mark.parametrize("kind", ["vanishing", "indefinite", "half empty"])
@pytest.mark.parametrize("options", [{}, {"pc_type": "gamg"}, {"ksp_max_it": 20}])
def test_multigrid_survives_any_matrix(kind, options):
    def forms(V):
        u, v, x = symbols(V)
        wave = ufl.sin(9 * x[0] * x[1] + 5 * x[2])
        kappa = {"vanishing": 0, "indefinite": wave, "half empty": ufl.max_value(wave, 0)}[kind]
        a = (kappa + constant(V, 0)) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return a, v * ufl.dx

    problem = symts.LinearProblem(forms, symts.TwoScaleGrid(10, 10), petsc_options=options)
    try:
        u = problem.solve()
    except (symts.ConvergenceError, ValueError):
        return
    assert kind == "indefinite" and u.reaction(None) == pytest.approx(-1)


def column(force, dim):
    """NAFEMS GNL5 has 3.844e8 Pa, and Euler's load is 4.2e7 Pa."""

    def forms(V, u):
        v, F = ufl.TestFunction(V), ufl.Identity(dim) + ufl.grad(u)
        stress = 2.1e11 * F * (F.T * F - ufl.Identity(dim)) / 2
        work = constant(V, force) * (v[0] + 1e-3 * v[1]) * symts.ds(V, "x0+")
        return ufl.inner(stress, ufl.grad(v)) * ufl.dx + work

    grid = symts.TwoScaleGrid((8, 1, 1)[:dim], (16, 1, 1)[:dim], box=(0, (3.2, 0.1, 0.1)[:dim]))
    bcs = symts.Dirichlet((0,) * dim, "x0-")
    return symts.NonlinearProblem(forms, grid, bcs=bcs, shape=(dim,), degree=3)


@pytest.mark.parametrize(("force", "dim"), [(3.844e8, 3), (3.844e8, 2), (6e7, 2), (1.5e8, 2)])
def test_a_column_that_stays_straight_is_warned_of(force, dim):
    with pytest.warns(symts.ResolutionWarning, match="unstable"):
        column(force, dim).solve()


def test_a_stable_column_is_not():
    tip = column(2e7, 2).solve()([3.2, 0.05])[:, 0]
    assert tip[0] == pytest.approx(-2e7 / 2.1e11 * 3.2, rel=0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_no_warning_unless_stability_is_lost(dim):
    def forms(V, u):
        v = ufl.TestFunction(V)
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) - 60 * ufl.tanh(1e3 * u) / 1e3 * v) * ufl.dx

    def solve(start):
        options = {"initial": lambda x: start + 0 * x[0]}
        return symts.NonlinearProblem(forms, symts.TwoScaleGrid(6, 6, dim=dim), **options).solve()

    assert solve(1e-6).norm() < 1e-12  # This one began on the ridge.
    assert solve(0.05).norm() > 1e-4  # This one ends in the valley.
