"""Integral operators, against closed forms and dense solves in SciPy."""

import itertools
import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import ufl
from dolfinx import fem, mesh
from helpers import distance, symbols
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import dolfinx_symts as symts

SQUARE = symts.TwoScaleGrid(4, 8, dim=2)
POINTS = np.array([[0.13, 0.5, 0.81, 0.33], [0.27, 0.5, 0.64, 0.92]])
CUBE_SPECTRUM = [0.16103485, *[0.05827231] * 3, *[0.02635333] * 3, 0.01958878, 0.01826728]


def cauchy(r):
    return 1 / (1 + 4 * r**2)


def cusp(r):
    return np.exp(-r / 0.3)


def nystrom(count=24, lengths=(1, 1)):
    """Return the points, as rows, and the weights of a tensor Gauss rule."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    points = np.array(list(itertools.product((nodes + 1) / 2, repeat=2))) * lengths
    return points, np.outer(weights, weights).ravel() * math.prod(lengths) / 4


def fredholm(kernel, load=lambda x: 1.0, inner=lambda x: 1.0, outer=lambda x: 1.0):
    def forms(V):
        u, v, x = symbols(V)
        a = ufl.inner(u, v) * ufl.dx + symts.double_integral(kernel, inner(x) * u, outer(x) * v)
        return a, ufl.inner(load(x), v) * ufl.dx

    return forms


def covariance(kernel):
    def forms(V):
        u, v, _ = symbols(V)
        return ufl.inner(u, v) * ufl.dx, symts.double_integral(kernel, u, v)

    return forms


def blurred(x, width):
    """The integral of exp(-|x - y|² / width²) over the unit box."""
    ends = (ufl.erf((1 - along) / width) + ufl.erf(along / width) for along in x)
    return math.prod(math.sqrt(math.pi) / 2 * width * end for end in ends)


@pytest.mark.parametrize(
    "grid",
    [
        symts.TwoScaleGrid(4, 4, dim=2),
        symts.TwoScaleGrid(2, 6, dim=2),
        symts.SparseGrid(2, 2, dim=2),
        symts.TwoScaleGrid(3, 6, dim=2, grading=symts.boundary_grading(2)),
        symts.TwoScaleGrid(3, 6, box=((0, 0), (1.5, 0.7))),
    ],
)
@pytest.mark.parametrize("is_lopsided", [False, True])
def test_a_fredholm_equation_agrees_with_nystrom(grid, is_lopsided):
    def load(x):
        return 1 + is_lopsided * x[0] * x[1] ** 2

    def inner(x):
        return 2 + is_lopsided * x[0]

    def outer(x):
        return 1 + is_lopsided * x[1] ** 2

    lengths = np.array(grid.box[1])
    y, weights = nystrom(lengths=lengths)
    x = POINTS.T * lengths

    def operator(at):
        return outer(at.T)[:, None] * cauchy(cdist(at, y)) * weights * inner(y.T)

    values = scipy.linalg.solve(np.eye(len(y)) + operator(y), load(y.T))
    forms = fredholm(cauchy, load, inner, outer)
    u = symts.LinearProblem(forms, grid, bcs=None, degree=6).solve()
    assert np.allclose(u(x.T), load(x.T) - operator(x) @ values, atol=1e-5, rtol=0)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_manufactured_integro_differential_equation_meets_its_tolerance(dim):
    def forms(V):
        u, v, x = symbols(V)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(u, v) * ufl.dx
        a += 30 * symts.double_integral(lambda r: np.exp(-((r / 0.2) ** 2)), u / exact(x), v)
        load = -ufl.div(ufl.grad(exact(x))) + exact(x) + 30 * blurred(x, 0.2)
        return a, ufl.inner(load, v) * ufl.dx

    def exact(x):
        return 2 + math.prod(ufl.cos(math.pi * along) for along in x)

    u = symts.LinearProblem(forms, symts.AdaptiveGrid(dim=dim), bcs=None).solve(tol=1e-6)
    assert u.error(lambda x: 2 + np.cos(math.pi * x[:dim]).prod(axis=0)) < 1e-6


def test_the_covariance_of_a_cube_has_the_published_eigenvalues():
    problem = symts.EigenProblem(covariance(cusp), symts.AdaptiveGrid(dim=3), bcs=None)
    pairs = problem.solve(9, rtol=1e-5)
    assert np.allclose(1 / pairs.eigenvalues, CUBE_SPECTRUM, rtol=1e-5, atol=0)


@pytest.mark.parametrize("reflect", [True, False])
@pytest.mark.parametrize("place", ["m", "a"])
def test_a_spectrum_agrees_with_nystrom(place, reflect):
    y, weights = nystrom()
    roots = np.sqrt(weights)
    expected = scipy.linalg.eigvalsh(roots[:, None] * cauchy(cdist(y, y)) * roots)[::-1][:8]

    def forms(V):
        mass, double = covariance(cauchy)(V)
        return (mass, double) if place == "m" else (-double, mass)

    grid = symts.TwoScaleGrid(2, 4, dim=2)
    found = symts.EigenProblem(forms, grid, bcs=None, degree=6, reflect=reflect).solve(8)
    values = 1 / found.eigenvalues if place == "m" else -found.eigenvalues
    assert np.allclose(values, expected, rtol=1e-6, atol=0)


def test_a_nonlocal_potential_agrees_with_a_galerkin_solve_in_sines():
    y, weights = nystrom(56)
    waves = np.array(list(itertools.product(range(1, 33), repeat=2)))
    basis = 2 * np.prod(np.sin(math.pi * waves[:, None] * y), axis=2) * weights
    matrix = np.diag(math.pi**2 * (waves**2).sum(1)) + 60 * basis @ cauchy(cdist(y, y)) @ basis.T

    def forms(V):
        u, v, _ = symbols(V)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 60 * symts.double_integral(cauchy, u, v)
        return a, ufl.inner(u, v) * ufl.dx

    pairs = symts.EigenProblem(forms, symts.AdaptiveGrid(dim=2)).solve(4, rtol=1e-6)
    assert np.allclose(pairs.eigenvalues, scipy.linalg.eigvalsh(matrix)[:4], rtol=2e-5)


def mean_over_pairs(kernel, dim=2, side=1.0):
    """Return ∬ kernel over a box: with one constant mode, the inverse of a Rayleigh quotient."""
    grid = symts.TwoScaleGrid(3, 3, box=([0] * dim, [side] * dim))

    def forms(V):
        u, v, _ = symbols(V)
        one = fem.Function(V)
        one.x.array[:] = 1
        return ufl.inner(u, v) * ufl.dx, symts.double_integral(kernel, one, v)

    return symts.LinearProblem(forms, grid, bcs=None, degree=2).solve().integral()


def test_coulomb_energies_of_a_square_and_a_cube():
    square = 4 * math.asinh(1) - 4 * (math.sqrt(2) - 1) / 3
    assert mean_over_pairs(lambda r: 1 / r) == pytest.approx(square, rel=1e-7)
    assert mean_over_pairs(lambda r: 1 / r, 3) == pytest.approx(1.8823126443896602, rel=1e-7)


KERNELS = {
    "cusp": lambda s: np.exp(-s),
    "gaussian": lambda s: np.exp(-(s**2)),
    "matern": lambda s: s * scipy.special.k1(s),
    "yukawa": lambda s: np.exp(-s) / s,
    "hat": lambda s: (1 - s**2 / 2) * np.exp(-(s**2)),
    "logarithm": lambda s: scipy.special.k0(s),
}


@settings(max_examples=12)
@given(st.sampled_from(sorted(KERNELS)), st.floats(-3, 3), st.sampled_from([1e-9, 1.0, 1e4]))
def test_kernels_of_any_width_in_any_units(name, decades, side):
    width = side * 10**decades

    def kernel(r):
        return KERNELS[name](r / width)

    # Integrate against the density of the distance between two points of a square.
    def density(s):
        beyond = np.sqrt(np.maximum(s**2 - 1, 0))
        far = 4 * beyond - s**2 - 2 + math.pi - 4 * np.arctan(beyond)
        return 2 * s * np.where(s < 1, s**2 - 4 * s + math.pi, far)

    ends = np.concatenate([np.geomspace(1e-14, 1, 200), 1 + np.geomspace(1e-9, 2**0.5 - 1, 30)])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    s = ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2
    expected = side**4 * np.diff(ends) / 2 @ (kernel(side * s) * density(s)) @ weights
    assert mean_over_pairs(kernel, side=side) == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_neural_field_agrees_with_nystrom():
    y, weights = nystrom()
    matrix = cauchy(cdist(y, y)) * weights
    values = np.zeros(len(y))
    for _ in range(100):
        values = y[:, 0] + matrix @ np.tanh(values)
    expected = POINTS[0] + cauchy(cdist(POINTS.T, y)) * weights @ np.tanh(values)

    def forms(V, u):
        _, v, x = symbols(V)
        return ufl.inner(u - x[0], v) * ufl.dx - symts.double_integral(cauchy, ufl.tanh(u), v)

    u = symts.NonlinearProblem(forms, symts.AdaptiveGrid(dim=2), bcs=None).solve(tol=1e-7)
    assert np.allclose(u(POINTS), expected, atol=1e-6, rtol=0)


def test_nonlocal_diffusion_agrees_with_a_matrix_exponential():
    y, weights = nystrom()
    matrix = cauchy(cdist(y, y)) * weights - np.eye(len(y))
    expected = scipy.linalg.expm(matrix) @ (y * (1 - y)).prod(axis=1)

    def forms(V, u, rate, t):
        v = ufl.TestFunction(V)
        return ufl.inner(rate + u, v) * ufl.dx - symts.double_integral(cauchy, u, v)

    def initial(x):
        return x[0] * (1 - x[0]) * x[1] * (1 - x[1])

    problem = symts.TimeDependentProblem(
        forms, symts.AdaptiveGrid(dim=2), bcs=None, initial=initial
    )
    u = problem.solve([0, 1], tol=1e-6)[-1]
    assert np.sqrt(weights @ np.abs(u(y.T) - expected) ** 2) < 1e-6


def test_two_scales_converge_as_the_fine_grid_does():
    forms = fredholm(cusp, lambda x: ufl.exp(x[0] * x[1]))
    exact = symts.LinearProblem(forms, symts.TwoScaleGrid(16, 16, dim=2), bcs=None, degree=4)
    exact = exact.solve()
    grids = [symts.TwoScaleGrid(coarse, coarse**2, dim=2) for coarse in (3, 6)]
    errors = [distance(symts.LinearProblem(forms, grid, bcs=None).solve(), exact) for grid in grids]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_the_estimate_counts_the_fit():
    problem = symts.LinearProblem(fredholm(lambda r: 1 / r), SQUARE, bcs=None, degree=2)
    assert 0 < problem.estimate_error().kernel < 1e-6


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda r: 1.0 * (r < 0.3), "does not fit"),
        (lambda r: np.maximum(0.5 - r, 0), "does not fit"),
        (lambda r: np.cos(300 * r), "does not fit"),
        (lambda r: r**-2.0, "too singular"),
        (lambda r: np.sqrt(0.5 - r), "NaN"),
        (lambda r: r[:3], "a number for each"),
    ],
)
def test_a_bad_kernel_is_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        symts.LinearProblem(fredholm(kernel), SQUARE, bcs=None).solve()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": SQUARE, "periodic": True}, "periodic"),
        ({"grid": SQUARE, "petsc_options": {"pc_type": "lu"}}, "LU"),
        ({"grid": SQUARE, "assembly": "dolfinx"}, "cannot assemble"),
        ({"grid": SQUARE, "shape": (2,)}, "scalar"),
        ({"grid": symts.AdaptiveGrid(body=symts.Body({"disc": symts.Ball((0, 0), 1)}))}, "a body"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        symts.LinearProblem(fredholm(cusp), bcs=None, **options).solve(tol=1e-3)


def test_matrices_that_cannot_fit_in_memory_are_refused():
    grid = symts.TwoScaleGrid((2, 2), (100_000, 2), dim=2)
    with pytest.raises(MemoryError, match="double_integral"):
        symts.LinearProblem(fredholm(cusp), grid, bcs=None).solve()


def test_dolfinx_cannot_take_it_for_a_single_integral():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, mesh.CellType.quadrilateral)
    a, L = fredholm(cusp)(fem.functionspace(square, ("Lagrange", 1)))
    with pytest.raises(ValueError, match="double_integral"):
        fem.form(a)
    with pytest.raises(ValueError, match="double_integral"):
        symts.petsc.LinearProblem(a, L, petsc_options_prefix="a_").solve()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u, v: symts.double_integral(cusp, v, u), "must hold the test function"),
        (lambda u, v: symts.double_integral(cusp, u.dx(0), v), "no derivatives"),
        (lambda u, v: symts.double_integral(cusp, u**2, v), "must be linear"),
        (
            lambda u, v: symts.double_integral(
                cusp, ufl.CellVolume(u.ufl_function_space().mesh) * u, v
            ),
            "may hold x",
        ),
    ],
)
def test_a_bad_side_is_refused(term, message):
    def forms(V):
        u, v, _ = symbols(V)
        return ufl.inner(u, v) * ufl.dx + term(u, v), ufl.inner(1.0, v) * ufl.dx

    with pytest.raises(ValueError, match=message):
        symts.LinearProblem(forms, SQUARE, bcs=None).solve()
