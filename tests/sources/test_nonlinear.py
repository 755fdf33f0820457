"""Nonlinear source problems and eigenproblems."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from helpers import (
    constant,
    dirichlet,
    distance,
    field,
    laplace_spectrum,
    operator,
    slope,
    symbols,
    unit_boundary,
)

import dolfinx_symts as symts

SQUARE = symts.TwoScaleGrid(8, 32, dim=2)


def bratu(strength=1.0, load=0.0):
    def forms(V, u):
        v = ufl.TestFunction(V)
        source = constant(V, strength) * ufl.exp(u) + field(V, load)
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(source, v)) * ufl.dx

    return forms


def condensate(beta, potential=lambda x: (x**2).sum(axis=0) / 2):
    def forms(V, w):
        u, v, _ = symbols(V)
        interaction = constant(V, beta) * ufl.inner(w, w) * ufl.inner(u, v) * ufl.dx
        return operator(V, 0.5, potential) + interaction, ufl.inner(u, v) * ufl.dx

    return forms


def test_a_manufactured_solution_with_boundary_data():
    def exact(x):
        return np.sin(x[0] + x[1] + x[2])

    forms = bratu(1.0, lambda x: 3 * exact(x) - np.exp(exact(x)))
    bcs = dirichlet(exact, unit_boundary(3))
    results = [
        symts.NonlinearProblem(forms, symts.TwoScaleGrid(n, n * n), bcs=bcs).solve() for n in (3, 5)
    ]
    errors = [u.error(exact) for u in results]
    assert slope([9, 25], errors) == pytest.approx(2, abs=0.2)
    assert errors[-1] < 5e-4
    coarse, anisotropic = results[-1].report.solves
    assert anisotropic.iterations < coarse.iterations == len(coarse.history) - 1


@pytest.mark.parametrize(("bracket", "height"), [((0, 4), 0), ((5, 20), 3)])
def test_the_first_guess_picks_a_branch_of_the_bratu_problem(bracket, height):
    theta = scipy.optimize.brentq(lambda t: t - 2 * np.cosh(t / 4), *bracket)

    def exact(x):
        return -2 * np.log(np.cosh((x[0] - 0.5) * theta / 2) / np.cosh(theta / 4))

    problem = symts.NonlinearProblem(
        bratu(2.0),
        SQUARE,
        bcs=dirichlet(0.0, unit_boundary(1)),
        initial=lambda x: height * np.sin(np.pi * x[0]),
        degree=2,
    )
    error = problem.solve().error(exact)
    assert error < 1e-4
    assert problem.estimate_error() == pytest.approx(error, rel=0.5)


@pytest.mark.parametrize("load", [lambda x: 1e-14 * x[0], lambda x: 1 + np.sin(16 * np.pi * x[1])])
def test_an_unsymmetric_residual_is_not_mirrored(load):
    forms = bratu(0.0, load)
    with pytest.raises(symts.SymmetryError, match="the load"):
        symts.NonlinearProblem(forms, SQUARE, method="symmetrized").solve()
    assert len(symts.NonlinearProblem(forms, SQUARE).solve().report.solves) == 3


def test_an_unsymmetric_solution_of_a_symmetric_problem_is_not_mirrored():
    def forms(V, u):
        v = ufl.TestFunction(V)
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(70 * (u**3 - u), v)) * ufl.dx

    def odd(x):
        return 0.7 * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])

    u = symts.NonlinearProblem(forms, SQUARE, initial=odd).solve()
    standard = symts.NonlinearProblem(forms, SQUARE, initial=odd, method="standard").solve()
    assert u.report.method == "two-scale"
    assert distance(u, standard) < 0.02


def test_newton_with_dominant_convection():
    def burgers(V, u):
        v = ufl.TestFunction(V)
        transport = (1 + 0.1 * u) * (u.dx(0) + u.dx(1)) - 1
        return (1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(transport, v)) * ufl.dx

    grid = symts.TwoScaleGrid(40, 80, dim=2, grading=symts.boundary_grading(4, "high"))
    u = symts.NonlinearProblem(burgers, grid).solve()
    assert "fallback" not in str(u.report)
    # Away from the layers, u + u²/20 is the distance travelled.
    assert u([0.8, 0.4])[0] == pytest.approx(np.sqrt(108) - 10, rel=5e-3)


def test_failures_of_newton():
    with pytest.raises(symts.ConvergenceError, match="Newton.*`initial`"):
        symts.NonlinearProblem(bratu(10.0), SQUARE).solve()
    with pytest.raises(symts.ConvergenceError, match="DIVERGED_MAX_IT"):
        symts.NonlinearProblem(bratu(5.0), SQUARE, petsc_options={"snes_max_it": 1}).solve()
    with pytest.raises(ValueError, match="linear form"):
        symts.NonlinearProblem(lambda V, u: operator(V), SQUARE).solve()


def test_gross_pitaevskii_against_the_full_grid():
    grid, forms = symts.TwoScaleGrid(20, 60, dim=2, box=(-5, 5)), condensate(50.0)
    calls = []
    problem = symts.NonlinearEigenProblem(lambda *args: calls.append(0) or forms(*args), grid)
    result = problem.solve()
    assert len(calls) == 3 + 1  # each grid and the coarse one's mirror image, but not each step
    standard = symts.NonlinearEigenProblem(forms, grid, method="standard").solve()
    (u,), (reference,) = result.eigenfunctions, standard.eigenfunctions
    assert result.eigenvalues == pytest.approx(standard.eigenvalues, abs=2e-4)
    assert problem.rayleigh_quotient(u) == pytest.approx(standard.eigenvalues[0], abs=2e-4)
    assert problem.rayleigh_quotient(reference) == pytest.approx(standard.eigenvalues[0], abs=1e-7)
    assert distance(u, reference) < 1e-3
    assert u.norm() == pytest.approx(1, abs=1e-12)
    coarse, anisotropic = (each.history for each in result.report.solves)
    assert anisotropic[0] < coarse[0] / 10
    assert anisotropic[-1] <= 1e-8


def test_a_weak_interaction_follows_perturbation_theory():
    result = symts.NonlinearEigenProblem(condensate(1e-3, 0.0), SQUARE).solve()
    shift = result.eigenvalues[0] - laplace_spectrum([32, 32], 1)[0] / 2
    assert shift == pytest.approx(1e-3 * 9 / 4, rel=1e-3)


@pytest.mark.serial
def test_a_strong_interaction_approaches_thomas_fermi():
    grid = symts.TwoScaleGrid(16, 32, dim=2, box=(-8, 8))
    result = symts.NonlinearEigenProblem(condensate(500.0), grid, progress=False).solve()
    assert result.eigenvalues[0] == pytest.approx(np.sqrt(500 / np.pi), rel=0.02)


def test_an_unsymmetric_trap_is_not_mirrored():
    forms = condensate(10.0, lambda x: x[0] ** 2 + x[1] ** 2 / 2)
    grid = symts.TwoScaleGrid(10, 20, dim=2, box=(-4, 4))
    with pytest.raises(symts.SymmetryError, match="the operator"):
        symts.NonlinearEigenProblem(forms, grid, method="symmetrized").solve()
    assert len(symts.NonlinearEigenProblem(forms, grid).solve().report.solves) == 3


@pytest.mark.serial
def test_progress_and_failure(capsys):
    problem = symts.NonlinearEigenProblem(condensate(50.0), SQUARE, max_iterations=2, progress=True)
    with pytest.raises(symts.ConvergenceError, match="max_iterations=2"):
        problem.solve()
    assert "8x8 step 2: residual" in capsys.readouterr().err


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def allen_cahn(strength):
    def forms(V, u):
        v = ufl.TestFunction(V)
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(strength * (u - u**3), v)) * ufl.dx

    return forms


@pytest.mark.parametrize(("strength", "coarse", "fine"), [(19.9, 8, 64), (20.2, 6, 36)])
def test_components_on_different_branches_are_not_added_up(strength, coarse, fine):
    grid = symts.TwoScaleGrid(coarse, fine, dim=2)
    problem = symts.NonlinearProblem(allen_cahn(strength), grid, initial=bump)
    with pytest.raises(symts.ConvergenceError, match="different branches"):
        problem.solve()
    close = symts.NonlinearProblem(
        allen_cahn(strength), SQUARE, initial=bump, degree=4, method="standard"
    ).solve()
    assert problem.solve(tol=2e-3).error(close) < 2e-3 < close.norm() / 20


def test_below_the_bifurcation_the_solution_is_zero():
    assert symts.NonlinearProblem(allen_cahn(15.0), SQUARE, initial=bump).solve().norm() == 0


def test_a_guess_in_the_forms_counts_unless_initial_is_given():
    def forms(V, u):
        u.interpolate(lambda x: 6 * bump(x))
        v = ufl.TestFunction(V)
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(u**3, v)) * ufl.dx

    for initial, peak in (None, 6.62), (lambda x: -6 * bump(x), -6.62):
        u = symts.NonlinearProblem(forms, SQUARE, initial=initial).solve()
        assert u([0.5, 0.5])[0] == pytest.approx(peak, rel=0.01)


def double_well(beta, barrier, lean=0.0):
    def forms(V, w):
        u, v, x = symbols(V)
        potential = (
            ufl.dot(x, x) / 2
            + barrier * ufl.exp(-(x[0] ** 2) / 2)
            + lean * x[0]
            + beta * ufl.inner(w, w)
        )
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) / 2 + ufl.inner(potential * u, v)
        return a * ufl.dx, ufl.inner(u, v) * ufl.dx

    return forms


@pytest.mark.parametrize(
    ("beta", "barrier", "lean", "eigenvalue", "shares"),
    [
        (-2, 4, 0, 3.19728, (0.015, 0.985)),
        (-2, 4, 1e-3, 3.1958, (0.015,)),
        (-2, 4, -1e-3, 3.1958, (0.985,)),
        (10, 12, 0, 5.94025, (0.5,)),
    ],
)
def test_the_ground_state_in_a_double_well(beta, barrier, lean, eigenvalue, shares):
    """The level trap's values are from Fourier collocation with gradient descent."""
    grid = symts.TwoScaleGrid(12, 24, dim=2, box=(-8, 8))
    result = symts.NonlinearEigenProblem(double_well(beta, barrier, lean), grid, degree=4).solve()
    x = np.linspace(-8, 8, 200)
    density = abs(result.eigenfunctions[0].sample(x, x)) ** 2
    assert result.eigenvalues[0] == pytest.approx(eigenvalue, abs=5e-4)
    assert min(abs(density[100:].sum() / density.sum() - np.array(shares))) < 2e-3


def test_an_operator_without_an_energy_still_finds_its_own_lowest_mode():
    def forms(V, w):
        u, v, _ = symbols(V)
        return operator(V) + ufl.inner(4 * ufl.real(w.dx(0) + w) * u, v) * ufl.dx, ufl.inner(
            u, v
        ) * ufl.dx

    grid = symts.TwoScaleGrid(16, 16, dim=2)
    result = symts.NonlinearEigenProblem(forms, grid).solve()
    frozen = symts.EigenProblem(
        lambda V: forms(V, field(V, result.eigenfunctions[0])), grid
    ).solve()
    assert result.eigenvalues == pytest.approx(frozen.eigenvalues, rel=1e-7)
