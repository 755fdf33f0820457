"""The package's contestants. Each returns the work to time, and what tells a result's error."""

import numpy as np
from problems import (
    POINTS,
    SOURCES,
    SPECTRA,
    boson_energy,
    boson_potential,
    oscillator,
    schroedinger,
)

import dolfinx_symts as symts


def source(name, fine, coarse, degree=1, **options):
    problem = SOURCES[name]

    def work():  # a new problem each time, so that nothing is kept from the last run
        return symts.LinearProblem(
            problem.forms, problem.grid(fine, coarse), degree=degree, **options
        ).solve()

    return work, lambda u: problem.error(u(POINTS))


def example_3(fine, coarse, **options):
    grid = symts.TwoScaleGrid(coarse, fine, box=(-5, 5))
    return lambda: symts.EigenProblem(
        oscillator, grid, **options
    ).solve(), lambda r: r.eigenvalues[0] - 1.5


def spectrum(name, **options):
    potential, grid, degree, count = SPECTRA[name]
    return lambda: symts.EigenProblem(
        schroedinger(potential), grid, degree=degree, **options
    ).solve(count), None


def bosons(dim, fine, coarse, degree, **options):
    grid = symts.TwoScaleGrid(coarse, fine, dim=dim, box=(-4, 4))
    problem = symts.highdim.EigenProblem(
        grid, diffusion=0.5, potential=boson_potential, degree=degree, **options
    )
    return problem.solve, lambda result: abs(result.eigenvalues[0] - boson_energy(dim))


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


def to_function(fine, coarse):
    return source("Example 1", fine, coarse)[0]().to_function, None
