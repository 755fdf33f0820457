"""The package's contestants. Each returns the work to time, and what tells a result's error."""

import functools
import warnings

import materials
import numpy as np
import problems
import ufl
from problems import POINTS, SOURCES, boson_energy, boson_potential, oscillator, schroedinger

import dolfinx_symts as symts
import dolfinx_symts.kohn_sham


def source(name, fine, coarse, degree=1, **options):
    problem = SOURCES[name]

    def work():  # a new problem each time, so that nothing is kept from the last run
        return symts.LinearProblem(
            problem.forms, problem.grid(fine, coarse), degree=degree, **options
        ).solve()

    return work, lambda u: problem.error(u(POINTS))


def untuned(name):
    problem = SOURCES[name]

    def work():
        return symts.LinearProblem(problem.forms, symts.AdaptiveGrid()).solve(rtol=problem.target)

    return work, lambda u: problem.error(u(POINTS))


def material(name, fine, coarse, degree=4, **options):
    forms, grid = functools.partial(materials.forms, name), symts.TwoScaleGrid(coarse, fine)

    def work():
        with warnings.catch_warnings(action="ignore"):  # the images are too fine for 8³ cells
            return symts.LinearProblem(forms, grid, degree=degree, **options).solve()

    return work, None


def example_3(fine, coarse, **options):
    grid = symts.TwoScaleGrid(coarse, fine, box=(-5, 5))
    return lambda: symts.EigenProblem(
        oscillator, grid, **options
    ).solve(), lambda r: r.eigenvalues[0] - 1.5


def well(**options):
    """Ten levels of a symmetric well that does not separate."""
    forms = schroedinger(lambda x: ufl.dot(x, x) ** 2)
    grid = symts.TwoScaleGrid(12, 12, box=(-4, 4))
    return lambda: symts.EigenProblem(forms, grid, degree=4, **options).solve(10), None


def sparse_bosons(dim, levels, **options):
    grid = symts.SparseGrid(1, levels, dim=dim, box=(-4, 4))
    problem = symts.highdim.EigenProblem(
        grid, diffusion=0.5, potential=boson_potential, degree=4, **options
    )
    return problem.solve, lambda result: abs(result.eigenvalues[0] - boson_energy(dim))


def sparse_source(name, levels, degree=1):
    problem = SOURCES[name]
    grid = symts.SparseGrid(4, levels, grading=problem.grading)
    return lambda: symts.LinearProblem(
        problem.forms, grid, degree=degree
    ).solve(), lambda u: problem.error(u(POINTS))


def points(fine, coarse):
    u, x = source("Example 1", fine, coarse)[0](), np.random.default_rng(0).random((3, 10**6))
    return lambda: u(x), None


def quench(fine, coarse, degree, rtol):
    def heat(V, u, u_t, t):
        v = ufl.TestFunction(V)
        return (ufl.inner(u_t, v) + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx

    def work():
        return symts.TimeDependentProblem(
            heat,
            symts.TwoScaleGrid(coarse, fine, grading=problems.QUENCH_GRADING),
            initial=lambda x: np.ones_like(x[0]),
            degree=degree,
            petsc_options={"ts_rtol": rtol},
        ).solve(problems.QUENCH_TIMES)

    return work, lambda series: problems.quench_error(u(POINTS) for u in series)


def molecule(name, resolution=1.0, **options):
    nuclei, energy = problems.MOLECULES[name]
    grid = symts.kohn_sham.molecule_grid(nuclei, resolution=resolution)
    problem = symts.kohn_sham.KohnShamProblem(grid, nuclei=nuclei, xc="lda", degree=4, **options)
    return problem.solve, lambda result: abs(result.energy - energy)
