"""The paper's examples, against the values of the independent solver in galerkin.py."""

import galerkin
import numpy as np
import pytest
from demo_example1 import EXAMPLE as EXAMPLE_1
from demo_example2 import EXAMPLE as EXAMPLE_2
from demo_example3 import EXAMPLE as EXAMPLE_3
from helpers import distance, slope

import dolfinx_symts as symts

EXAMPLES = {1: EXAMPLE_1, 2: EXAMPLE_2}


def case(*values, marks=()):
    return pytest.param(*values, marks=[getattr(pytest.mark, name) for name in marks])


def solve(example, fine, coarse, **options):
    return symts.LinearProblem(example.forms, example.grid(fine, coarse), **options).solve()


def errors(example, u):
    def gradient(x):  # by a complex step, which is exact up to round-off
        return [example.exact(x + 1e-30j * unit[:, None]).imag * 1e30 for unit in np.eye(3)]

    return u.error(example.exact), u.error(example.exact, "H1-seminorm", gradient=gradient)


ERRORS = pytest.mark.parametrize(
    ("number", "fine", "coarse", "two_scale", "standard"),
    [
        case(1, 16, 4, (6.9328e-4, 3.0965e-2), (4.6757e-4, 2.9348e-2)),
        case(1, 36, 6, (1.3550e-4, 1.3365e-2), (9.2358e-5, 1.3034e-2), marks=["serial"]),
        case(1, 62, 8, (4.4155e-5, 7.6201e-3), (3.1138e-5, 7.5672e-3), marks=["long"]),
        case(1, 64, 8, (4.2559e-5, 7.4357e-3), (2.9223e-5, 7.3307e-3), marks=["long"]),
        case(1, 100, 10, (1.7354e-5, 4.7344e-3), (1.1970e-5, 4.6915e-3), marks=["long"]),
        case(1, 144, 12, (8.3448e-6, 3.2785e-3), (5.772e-6, 3.258e-3), marks=["long"]),
        case(2, 16, 4, (4.0143e-3, 2.3746e-1), (3.2474e-3, 2.3009e-1)),
        case(2, 36, 6, (7.9325e-4, 1.0367e-1), (6.4101e-4, 1.0216e-1), marks=["serial"]),
        case(2, 64, 8, (2.5142e-4, 5.7941e-2), (2.0280e-4, 5.7455e-2), marks=["long"]),
        case(2, 100, 10, (1.0313e-4, 3.6970e-2), (8.3063e-5, 3.6770e-2), marks=["long"]),
        case(2, 144, 12, (4.9784e-5, 2.5631e-2), (4.006e-5, 2.553e-2), marks=["long"]),
    ],
)


@ERRORS
def test_errors(number, fine, coarse, two_scale, standard):
    example = EXAMPLES[number]
    for method, expected in ("symmetrized", two_scale), ("standard", standard):
        u = solve(example, fine, coarse, method=method)
        assert errors(example, u) == pytest.approx(expected, rel=0.01)


@pytest.mark.serial
def test_grids_that_are_not_nested():
    assert solve(EXAMPLE_1, 62, 8).error(EXAMPLE_1.exact) == pytest.approx(4.4155e-5, rel=0.01)


HIGHER_ORDER = pytest.mark.parametrize(
    ("fine", "coarse", "quadratic", "after", "before"),
    [
        case(16, 4, (6.0264e-6, 6.1324e-4), 1.0976e-2, 7.4274e-3),
        case(36, 6, (5.3028e-7, 1.2091e-4), 3.1081e-3, 1.5482e-3, marks=["serial"]),
        case(64, 8, (9.4444e-8, 3.8232e-5), 1.2819e-3, 5.1072e-4, marks=["long"]),
    ],
)


@HIGHER_ORDER
def test_degree_2_and_postprocessing(fine, coarse, quadratic, after, before):
    found = errors(EXAMPLE_1, solve(EXAMPLE_1, fine, coarse, degree=2))
    assert found == pytest.approx(quadratic, rel=0.02)
    u = solve(EXAMPLE_1, fine, coarse)
    for when, expected in ("after", after), ("before", before):
        assert errors(EXAMPLE_1, u.postprocess(when))[1] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("number", [1, 2])
def test_symmetrized_equals_two_scale(number):
    two, four = (solve(EXAMPLES[number], 15, 4, method=m) for m in ("auto", "two-scale"))
    assert (two.report.method, four.report.method) == ("symmetrized", "two-scale")
    assert [each.cells for each in two.report.solves] == [(4, 4, 4), (15, 4, 4)]
    assert len(four.report.solves) == 4
    assert distance(two, four) < 1e-10


@pytest.mark.serial
@pytest.mark.parametrize(("number", "most"), [(1, 10), (2, 25)])
@pytest.mark.parametrize("coarse", [4, 12, 20])
def test_iteration_counts(number, most, coarse):
    solves = solve(EXAMPLES[number], coarse**2, coarse).report.solves
    assert all(each.iterations <= most and not each.notes for each in solves)


@pytest.mark.serial
@pytest.mark.parametrize("number", [1, 2])
def test_theorem_4_1(number):
    """The errors are h + H³ in H1 and h² + H⁴ in L2: test h with h = H², and H on its own."""
    example, counts = EXAMPLES[number], np.array([3, 4, 5])
    l2, h1 = np.transpose([errors(example, solve(example, n * n, n)) for n in counts])
    assert slope(counts**2, l2) == pytest.approx(2, abs=0.1)
    assert slope(counts**2, h1) == pytest.approx(1, abs=0.1)

    counts, reference = [4, 6, 8], solve(example, 48, 24)
    coarser = [solve(example, 48, n) for n in counts]
    assert slope(counts, [u.error(reference) for u in coarser]) == pytest.approx(4, abs=0.25)
    assert slope(counts, [u.error(reference, "H1") for u in coarser]) == pytest.approx(3, abs=0.25)


LEVELS = pytest.mark.parametrize(
    ("fine", "coarse", "lowest", "triple"),
    [
        case(40, 20, 1.5058528727, 2.5136151670),
        case(62, 25, 1.5024377283, 2.5056808562, marks=["serial"]),
        case(90, 30, 1.5011571505, 2.5026984053, marks=["long"]),
        case(122, 35, 1.5006297949, 2.5014690464, marks=["long"]),
        case(160, 40, 1.5003661854, 2.5008542740, marks=["long"]),
    ],
)


@LEVELS
def test_example_3(fine, coarse, lowest, triple):
    problem = symts.EigenProblem(EXAMPLE_3.forms, EXAMPLE_3.grid(fine, coarse))
    assert problem.solve().eigenvalues == pytest.approx([lowest], rel=0, abs=1e-8)
    result = problem.solve(count=4)
    assert result.eigenvalues == pytest.approx([lowest] + 3 * [triple], rel=0, abs=1e-8)
    assert len(result.report.solves) == 2


@pytest.mark.serial
@pytest.mark.slow
@ERRORS
def test_scipy_reproduces_the_errors(number, fine, coarse, two_scale, standard):
    example = galerkin.EXAMPLES[number]
    combined = galerkin.two_scale(example, fine, coarse)
    assert galerkin.errors(example, combined) == pytest.approx(two_scale, rel=1e-3)
    full = galerkin.standard(example, fine)
    assert galerkin.errors(example, full) == pytest.approx(standard, rel=1e-3)


@pytest.mark.serial
@pytest.mark.slow
@HIGHER_ORDER
def test_scipy_reproduces_degree_2_and_postprocessing(fine, coarse, quadratic, after, before):
    example = galerkin.EXAMPLES[1]
    found = galerkin.errors(example, galerkin.two_scale(example, fine, coarse, degree=2))
    assert found == pytest.approx(quadratic, rel=1e-3)
    linear = galerkin.two_scale(example, fine, coarse)
    for when, expected in ("after", after), ("before", before):
        _, h1 = galerkin.errors(example, galerkin.postprocessed(example, linear, when))
        assert h1 == pytest.approx(expected, rel=1e-3)


@pytest.mark.serial
@LEVELS
def test_scipy_reproduces_example_3(fine, coarse, lowest, triple):
    assert galerkin.oscillator_levels(fine) == pytest.approx((lowest, triple), rel=0, abs=1e-9)
