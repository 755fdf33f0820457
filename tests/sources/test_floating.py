"""Periodic boxes and null spaces."""

import math

import numpy as np
import pytest
import scipy.special
import ufl
from helpers import dirichlet, poisson, random_points, schroedinger, symbols, unit_boundary
from test_vectors import elasticity

import dolfinx_symts as symts

TWO_PI = 2 * np.pi


def manufactured(exact, reaction=0.0, drift=0.0, extra=0.0):
    def forms(V):
        u, v, x = symbols(V)
        kappa = 2 + math.prod(ufl.cos(TWO_PI * each) for each in x)
        f = (
            -ufl.div(kappa * ufl.grad(exact(x, ufl)))
            + drift * exact(x, ufl).dx(0)
            + reaction * exact(x, ufl)
        )
        a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(
            drift * u.dx(0) + reaction * u, v
        )
        return a * ufl.dx, ufl.inner(f + extra, v) * ufl.dx

    return forms


def wave(x, lib=np):
    return lib.sin(TWO_PI * (x[0] + x[1]) + 1)


def channel(x, lib=np):
    return lib.cos(TWO_PI * x[0] + 1) * lib.sin(np.pi * x[1])


def cosines(x, lib=np):
    return lib.cos(np.pi * x[0]) * lib.cos(np.pi * x[1])


@pytest.mark.parametrize(
    "options",
    [{}, {"assembly": "dolfinx"}, {"petsc_options": {"pc_type": "lu"}}],
    ids=["kernels", "dolfinx", "lu"],
)
@pytest.mark.parametrize(
    ("exact", "data", "setting", "solves"),
    [
        (wave, {"reaction": 1.0}, {"periodic": True}, 2),
        (wave, {}, {"periodic": True, "nullspace": "constant"}, 2),
        (wave, {"drift": 5.0}, {"periodic": True, "nullspace": "constant"}, 3),
        (channel, {}, {"periodic": (True, False)}, 3),
        (cosines, {}, {"bcs": None, "nullspace": "constant"}, 2),
    ],
)
def test_known_solutions(exact, data, setting, solves, options):
    grid = symts.TwoScaleGrid(7, 40, dim=2)
    u = symts.LinearProblem(
        manufactured(exact, **data), grid, degree=3, **setting, **options
    ).solve()
    assert u.error(exact) < 2e-5
    assert len(u.report.solves) == solves
    assert max(each.iterations for each in u.report.solves) < 25


@pytest.mark.parametrize("assembly", ["auto", "dolfinx"])
@pytest.mark.parametrize("cells", [(1, 2), (3, 5), (4, 150)])
def test_the_preconditioner_is_exact_on_a_separable_periodic_problem(cells, assembly):
    forms = poisson(lambda x: 3 + wave(x), potential=1.0)
    u = symts.LinearProblem(
        forms, symts.TwoScaleGrid(cells, cells), periodic=True, degree=2, assembly=assembly
    ).solve()
    assert u.report.solves[0].iterations <= 2
    assert u([0, 0.3]) == pytest.approx(u([1, 0.3]))


def test_periodic_eigenvalues_with_their_multiplicities():
    result = symts.EigenProblem(
        schroedinger(), symts.TwoScaleGrid(6, 12), periodic=True, degree=3
    ).solve(7)
    assert result.eigenvalues == pytest.approx([0] + [TWO_PI**2] * 6, abs=1e-4)
    assert [u.norm() for u in result.eigenfunctions] == pytest.approx([1] * 7)


def test_mathieu_levels_in_a_weighted_periodic_cell():
    def forms(V):
        u, v, x = symbols(V)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(4 * ufl.cos(2 * (x[0] + x[1])) * u, v)
        return a * ufl.dx, 2 * ufl.inner(u, v) * ufl.dx

    result = symts.EigenProblem(
        forms, symts.TwoScaleGrid(8, 16, dim=2, box=(0, np.pi)), periodic=True, degree=4
    ).solve()
    assert result.eigenvalues[0] == pytest.approx(scipy.special.mathieu_a(0, 1), abs=1e-6)


def test_highdim_takes_both():
    def source(x):
        return TWO_PI**2 * np.cos(TWO_PI * x[3])

    grid = symts.SparseGrid(2, 2, dim=4)
    u = symts.highdim.LinearProblem(
        grid, source=source, degree=4, periodic=True, nullspace="constant"
    ).solve()
    x = random_points(grid)
    assert np.allclose(u(x), np.cos(TWO_PI * x[3]), atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "standard"])
def test_an_unbalanced_load_is_removed_with_a_warning(method):
    options = {"bcs": None, "nullspace": "constant", "degree": 2, "method": method}
    with pytest.warns(symts.ResolutionWarning, match="load is not balanced"):
        u = symts.LinearProblem(
            manufactured(cosines, extra=0.5), symts.TwoScaleGrid(8, 32, dim=2), **options
        ).solve()
    assert u.error(cosines) < 1e-4
    assert abs(u.integral()) < 1e-12


@pytest.mark.parametrize("method", ["auto", "standard"])
def test_discretisation_error_in_the_balance_gives_no_warning(method):
    forms = poisson(lambda x: x[0] ** 2 + x[1] ** 2 - 2 / 3)
    problem = symts.LinearProblem(
        forms, symts.TwoScaleGrid(8, 32, dim=2), bcs=None, nullspace="constant", method=method
    )
    error = problem.solve().error(lambda x: sum(t**2 / 6 - t**4 / 12 - 7 / 180 for t in x))
    assert error == pytest.approx(problem.estimate_error(), rel=0.5)


@pytest.mark.parametrize("options", [None, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_a_floating_body_under_pressure(options):
    def forms(V):
        n, v = ufl.FacetNormal(V.mesh), ufl.TestFunction(V)
        return elasticity(lambda x: x)(V)[0], ufl.inner(-6.5 * n, v) * ufl.ds

    grid = symts.TwoScaleGrid(2, 5, box=(1, 3))
    u = symts.LinearProblem(
        forms, grid, shape=(3,), bcs=None, nullspace="rigid", petsc_options=options
    ).solve()
    assert u.error(lambda x: 2 - x) < 1e-6
    assert u.report.method == "symmetrized"


def test_a_nonlinear_periodic_cell():
    def forms(V, u):
        _, v, x = symbols(V)

        def flux(w):
            return (1 + ufl.dot(ufl.grad(w), ufl.grad(w)) / 200) * ufl.grad(w)

        return (
            ufl.inner(flux(u), ufl.grad(v)) + ufl.inner(ufl.div(flux(wave(x, ufl))), v)
        ) * ufl.dx

    grid = symts.TwoScaleGrid(8, 24, dim=2)
    assert (
        symts.NonlinearProblem(forms, grid, degree=3, periodic=True, nullspace="constant")
        .solve()
        .error(wave)
        < 1e-4
    )


@pytest.mark.parametrize(
    ("forms", "options", "message"),
    [
        (poisson(), {"periodic": True}, 'singular.*nullspace="constant"'),
        (poisson(), {"nullspace": "constant"}, "bcs=None"),
        (
            poisson(potential=1.0),
            {"nullspace": "constant", "bcs": None},
            "does not have the given nullspace",
        ),
        (poisson(), {"nullspace": "rigid"}, r"shape=\(2,\)"),
        (poisson(), {"periodic": (True,)}, "one for each"),
        (
            poisson(),
            {"periodic": (True, False), "bcs": dirichlet(lambda x: x[0], unit_boundary(2))},
            "two ends",
        ),
    ],
)
def test_bad_input(forms, options, message):
    with pytest.raises(ValueError, match=message):
        symts.LinearProblem(forms, symts.TwoScaleGrid(3, 6, dim=2), **options).solve()
