import math

import numpy as np
import pytest
import ufl
from demo_bosons import exact_energy, ground_state
from helpers import COMM, ROOT, distance, laplace_spectrum, run_python, slope, symbols

import dolfinx_symts as symts
from dolfinx_symts import highdim


def total(x):
    return sum(x[k] for k in range(len(x)))


def exact(x):
    """Not a product of functions of one coordinate, nor a short sum of such."""
    return math.prod(np.sin(np.pi * each) for each in x) / (1 + total(x))


def source(x):
    w, bubble = 1 / (1 + total(x)), math.prod(np.sin(np.pi * each) for each in x)
    cotangents = sum(np.pi / np.tan(np.pi * each) for each in x)
    return bubble * w * (len(x) * (np.pi**2 - 2 * w**2) + 2 * w * cotangents)


@pytest.mark.parametrize(
    ("dim", "degree", "grading"), [(2, 3, np.square), (3, 1, None), (3, 2, np.sqrt)]
)
def test_agrees_with_dolfinx(dim, degree, grading):
    def potential(x):
        return 30 / (1 + total(x))

    def diffusion(x):
        return 1 + x[0] * x[1]

    def forms(V):
        u, v, x = symbols(V)
        a = diffusion(x) * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(potential(x) * u, v)
        return a * ufl.dx, ufl.inner(ufl.exp(x[0]), v) * ufl.dx

    def eigen_forms(V):
        u, v, _ = symbols(V)
        return forms(V)[0], ufl.inner(u, v) * ufl.dx

    grid = symts.TwoScaleGrid(5, 11, dim=dim, grading=grading)
    data = {"diffusion": diffusion, "potential": potential, "degree": degree}
    u = highdim.LinearProblem(grid, source=lambda x: np.exp(x[0]), **data).solve()
    assembled = symts.LinearProblem(forms, grid, degree=degree).solve()
    assert u.report.symmetry == assembled.report.symmetry
    assert distance(u, assembled) < 1e-10

    modes = highdim.EigenProblem(grid, **data).solve()
    assembled = symts.EigenProblem(eigen_forms, grid, degree=degree).solve()
    assert modes.eigenvalues == pytest.approx(assembled.eigenvalues, rel=1e-11)
    assert distance(modes.eigenfunctions[0], assembled.eigenfunctions[0]) < 1e-8


@pytest.mark.serial
def test_orders_in_four_dimensions():
    def solve(coarse, fine, degree=1):
        grid = symts.TwoScaleGrid(coarse, fine, dim=4)
        return highdim.LinearProblem(grid, source=source, degree=degree).solve()

    reference, counts = solve(4, 8, degree=4), np.array([4, 6, 8])
    assert reference.error(exact) < 1e-6
    results = [solve(n, n * n) for n in counts]
    assert slope(counts**2, [u.error(reference) for u in results]) == pytest.approx(2, abs=0.15)
    assert slope(counts**2, [u.error(reference, "H1") for u in results]) == pytest.approx(
        1, abs=0.15
    )


def test_partial_symmetry_estimate_and_saving(folder):
    grid = symts.TwoScaleGrid(4, 8, dim=4)
    problem = highdim.LinearProblem(grid, source=1.0, potential=lambda x: x[0] * x[2] + x[1] + x[3])
    u = problem.solve()
    assert (u.report.symmetry, len(u.report.solves)) == (((0, 2), (1, 3)), 3)
    u.save(folder / "u")
    assert symts.load(folder / "u").error(u) < 1e-15
    with pytest.raises(ValueError, match="no meshes in 4"):
        u.to_function()
    problem = highdim.LinearProblem(symts.TwoScaleGrid(6, 12, dim=4), source=source)
    assert problem.solve().error(exact) == pytest.approx(problem.estimate_error(), rel=0.4)


def test_multiple_eigenvalues_in_five_dimensions():
    result = highdim.EigenProblem(symts.TwoScaleGrid(4, 12, dim=5), diffusion=2).solve(count=6)
    assert result.eigenvalues == pytest.approx(2 * laplace_spectrum([12] * 5, 6), rel=1e-10)
    assert len(result.report.solves) == 2


def test_more_ranks_than_cells():
    u = highdim.LinearProblem(symts.TwoScaleGrid(2, 2, dim=2), source=1.0).solve()
    assert u([0.5, 0.5])[0] == pytest.approx(3 / 32)


@pytest.mark.long
@pytest.mark.parametrize(("d", "fine", "coarse", "tolerance"), [(4, 24, 8, 5e-4), (5, 16, 6, 5e-3)])
def test_bosons(d, fine, coarse, tolerance):
    result = ground_state(symts.TwoScaleGrid(coarse, fine, dim=d, box=(-4, 4)), degree=2)
    assert result.eigenvalues == pytest.approx([exact_energy(d)], abs=tolerance)


@pytest.mark.long
@pytest.mark.serial
def test_six_dimensions_in_under_two_gigabytes():
    script = """
import resource, numpy as np, dolfinx_symts as symts
from test_highdim import exact, source
u = symts.highdim.LinearProblem(symts.TwoScaleGrid(6, 36, dim=6), source=source).solve()
x = np.random.default_rng(0).random((6, 100_000))
print(np.linalg.norm(u(x) - exact(x)) / np.linalg.norm(exact(x)), len(u.report.solves))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""
    folders = [str(ROOT / each) for each in ("tests", "tests/method", "demos")]
    script = f"import sys; sys.path += {folders}" + script
    error, solves, memory = map(float, run_python("-c", script).stdout.split())
    assert (error < 0.02, solves, memory < 2e9) == (True, 2, True)


@pytest.mark.parametrize("name", ["source", "potential"])
def test_a_quadrature_point_on_a_singularity_is_refused(name):
    data = {"source": 1.0, name: lambda x: 1 / np.sqrt(sum(each**2 for each in x) + 1e-32)}
    with pytest.raises(ValueError, match=f"singularity of .*the {name}"):
        highdim.LinearProblem(symts.TwoScaleGrid(3, 6, dim=4, box=(-1, 1)), **data).solve()


def test_bad_input():
    def on_last_rank(value):
        return lambda x: x[0] + (value() if COMM.rank == COMM.size - 1 else 0)

    grid = symts.TwoScaleGrid(3, 6, dim=4)
    for error, message, options in [
        (ValueError, "NaN.*potential", {"potential": on_last_rank(lambda: np.nan)}),
        (ZeroDivisionError, "division", {"source": on_last_rank(lambda: 1 / 0)}),
        (ValueError, "broadcast", {"source": lambda x: x[0].ravel()}),
        (TypeError, "number or a function", {"source": "1"}),
        (ValueError, "positive", {"diffusion": -1.0}),
        (ValueError, "dimension", {"grid": symts.TwoScaleGrid(2, 4, dim=11)}),
        (MemoryError, "GB", {"grid": symts.TwoScaleGrid(20, 400, dim=6)}),
    ]:
        with pytest.raises(error, match=message):
            highdim.LinearProblem(**({"grid": grid, "source": 1.0} | options)).solve()
    with pytest.raises(ValueError, match="highdim"):
        symts.LinearProblem(symbols, grid)


def test_a_low_quadrature_degree_leaves_constant_terms_exact():
    problem = highdim.EigenProblem(symts.TwoScaleGrid(4, 8, dim=4), quadrature_degree=1)
    assert problem.solve().eigenvalues == pytest.approx(laplace_spectrum([8] * 4, 1), rel=1e-10)
