from mpi4py import MPI

import numpy as np
import pytest
import ufl
from demo_example3 import EXAMPLE
from helpers import (
    IS_COMPLEX,
    assemble,
    dirichlet,
    distance,
    field,
    laplace_spectrum,
    random_points,
    schroedinger,
    slope,
    symbols,
    unit_boundary,
)

import dolfinx_symts as symts
from dolfinx_symts._tensor.functions.alignment import Modes, align, combine_modes

GRID = symts.TwoScaleGrid(8, 16)
LAPLACE = schroedinger()


def solve(forms, grid=GRID, count=1, **options):
    return symts.EigenProblem(forms, grid, **options).solve(count)


def anharmonic(V):
    (a, m), (u, v, x) = EXAMPLE.forms(V), symbols(V)
    coupling = 0.1 * ((x[0] * x[1]) ** 2 + (x[1] * x[2]) ** 2 + (x[2] * x[0]) ** 2)
    return a + ufl.inner(coupling * u, v) * ufl.dx, m


def gram_matrix(functions, weight):
    """Assemble m(u, v) on the fine grid with DOLFINx."""
    V = functions[0].to_function().function_space
    rho, fine = field(V, weight), [field(V, u) for u in functions]
    return [[assemble(rho * ufl.inner(u, v) * ufl.dx) for u in fine] for v in fine]


@pytest.mark.parametrize(
    "count",
    [c if c in (1, 3, 9) else pytest.param(c, marks=pytest.mark.serial) for c in range(1, 18)],
)
def test_every_count_gives_the_exact_discrete_spectrum(count):
    result = solve(LAPLACE, count=count)
    assert result.eigenvalues == pytest.approx(laplace_spectrum([16] * 3, count), rel=0, abs=1e-8)
    assert len(result.report.solves) == 2
    standard = solve(LAPLACE, symts.TwoScaleGrid(8, 8), count, method="standard")
    assert standard.eigenvalues == pytest.approx(laplace_spectrum([8] * 3, count), rel=0, abs=1e-8)


@pytest.mark.parametrize(("coarse", "fine", "count"), [(4, 16, 8), (4, 16, 17), (7, 16, 11)])
def test_levels_that_cross_and_grids_that_are_not_nested(coarse, fine, count):
    result = solve(LAPLACE, symts.TwoScaleGrid(coarse, fine), count)
    assert result.eigenvalues == pytest.approx(laplace_spectrum([fine] * 3, count), rel=0, abs=1e-8)


@pytest.mark.serial
def test_a_potential_that_is_not_separable():
    full = np.repeat([1.5723638, 2.6631328, 3.7170914, 3.8286206, 3.8323458], [1, 3, 2, 1, 3])
    aligned = np.repeat([1.572383, 2.662670, 3.715190, 3.829028, 3.830946], [1, 3, 2, 1, 3])
    found = solve(anharmonic, EXAMPLE.grid(48, 16), 10).eigenvalues
    assert np.all(abs(found - full) <= abs(aligned - full) + 1e-6)
    assert np.ptp(found[1:4]) < 1e-9


@pytest.mark.serial
def test_theorem_4_2():
    """The eigenvalue's error is h² + H⁴, and the eigenfunction's h + H³ in H1."""
    grid = lambda coarse, fine: symts.TwoScaleGrid(coarse, fine, dim=2)  # noqa: E731

    def forms(V):
        (a, m), (u, v, x) = LAPLACE(V), symbols(V)
        return a + ufl.inner(200 * (x[0] * x[1]) ** 2 * u, v) * ufl.dx, m

    def orders(counts, results, reference):
        values = [each.eigenvalues[0] - reference.eigenvalues[0] for each in results]
        functions = [
            each.eigenfunctions[0].error(reference.eigenfunctions[0], "H1") for each in results
        ]
        return slope(counts, values), slope(counts, functions)

    exact, counts = solve(forms, grid(16, 32), degree=4, method="standard"), np.array([6, 8, 12])
    in_h = orders(counts**2, [solve(forms, grid(n, n * n)) for n in counts], exact)
    assert in_h == pytest.approx((2, 1), abs=0.1)
    full = solve(forms, grid(192, 192), method="standard")
    in_coarse_h = orders(counts, [solve(forms, grid(n, 192)) for n in counts], full)
    assert in_coarse_h == pytest.approx((4, 3), abs=0.3)


def test_dirichlet_rows_leave_no_false_eigenvalue():
    assert solve(LAPLACE).eigenvalues[0] == pytest.approx(3 * np.pi**2, rel=0.01)
    side = np.pi * np.sqrt(3)
    found = solve(LAPLACE, symts.TwoScaleGrid(8, 16, box=(0, side)), 2).eigenvalues
    assert found == pytest.approx(laplace_spectrum([16] * 3, 2, side), rel=1e-10)
    assert found == pytest.approx([1, 2], rel=0.02)


def test_negative_eigenvalues():
    found = solve(schroedinger(potential=-100.0), count=4).eigenvalues
    assert found == pytest.approx(laplace_spectrum([16] * 3, 4) - 100, rel=0, abs=1e-8)


@pytest.mark.parametrize("side", [1e-6, 1e6])
def test_the_size_of_the_box_does_not_matter(side):
    found = solve(LAPLACE, symts.TwoScaleGrid(8, 16, box=(0, side)), 4).eigenvalues
    assert found == pytest.approx(laplace_spectrum([16] * 3, 4, side), rel=1e-10, abs=0)


@pytest.mark.parametrize("count", [1, 5])
def test_neumann_conditions_with_their_zero_eigenvalue(count):
    result = solve(LAPLACE, count=count, bcs=None)
    expected = laplace_spectrum([16] * 3, count, neumann=True)
    assert result.eigenvalues == pytest.approx(expected, rel=0, abs=1e-8)
    assert result.eigenfunctions[0].error(lambda x: 1) < 1e-8


@pytest.mark.serial
def test_very_flat_cells_need_no_fallback():
    result = solve(LAPLACE, symts.TwoScaleGrid(8, 20_000, dim=2), 3)
    assert result.eigenvalues == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=1e-7)
    assert not any(each.notes for each in result.report.solves)


def test_a_box_with_partial_symmetry():
    grid = symts.TwoScaleGrid((6, 6, 8), (12, 12, 24), box=(0, (1, 1, 2)))
    result = solve(LAPLACE, grid, 6)
    assert result.eigenvalues == pytest.approx(laplace_spectrum(grid.fine, 6, (1, 1, 2)), rel=1e-10)
    assert len(result.report.solves) == 3


def test_methods_and_ranks_agree_on_signs_and_on_the_basis_of_an_eigenspace():
    forms = schroedinger(potential=lambda x: 300 * np.prod(x * (1 - x), axis=0))
    one, *others = (
        solve(forms, count=4, **options)
        for options in ({}, {"method": "two-scale"}, {"comm": MPI.COMM_SELF})
    )
    assert one.eigenfunctions[0].integral().real > 0
    for other in others:
        assert other.eigenvalues == pytest.approx(one.eigenvalues, rel=1e-11)
        assert max(map(distance, one.eigenfunctions, other.eigenfunctions)) < 1e-8
    standard = solve(forms, count=4, method="standard")
    assert max(map(distance, one.eigenfunctions, standard.eigenfunctions)) < 1e-2


def test_the_phases_of_the_modes_of_a_grid_change_nothing():
    grid, random = symts.TwoScaleGrid(4, 8, dim=2), np.random.default_rng(0)
    problem = symts.EigenProblem(LAPLACE, grid, method="two-scale")
    problem.solve(3)
    modes = list(problem._solver.last.driver.cache.solutions.values())

    def combined(all_modes):
        spectrum = combine_modes([-1, 1, 1], [align(each, all_modes[0]) for each in all_modes])
        return [u.evaluate(random_points(grid)) for u in spectrum.functions()]

    def with_phases(each):
        phases = np.exp(2j * np.pi * random.random((len(each), 1, 1)))
        return Modes(each.axes, each.eigenvalues, phases * each.vectors, phases * each.duals)

    assert np.allclose(combined(list(map(with_phases, modes))), combined(modes), atol=1e-10)


@pytest.mark.parametrize(
    ("weight", "tolerance"),
    [
        (2.5, 1e-12),
        (lambda x: (1 + x[0]) * (1 + x[1]) * (1 + x[2]), 1e-10),
        (lambda x: 1 + 3 * x[0] * x[1] + x[2], 1e-6),
    ],
)
def test_eigenfunctions_are_orthonormal_in_a_weighted_mass(weight, tolerance):
    grid = symts.TwoScaleGrid(6, 12)
    result = solve(schroedinger(weight), grid, 3)
    assert np.allclose(
        gram_matrix(result.eigenfunctions, weight), np.eye(3), rtol=0, atol=tolerance
    )
    standard = solve(schroedinger(weight), grid, 3, method="standard")
    assert result.eigenvalues == pytest.approx(standard.eigenvalues, rel=2e-3)


@pytest.mark.parametrize("count", [2, 3])
def test_a_close_neighbour_outside_the_count_does_not_spoil_the_result(count):
    forms, grid = schroedinger(lambda x: 1 + 3 * x[0] * x[1] + x[2]), symts.TwoScaleGrid(6, 12)
    standard = solve(forms, grid, count, method="standard")
    assert solve(forms, grid, count).eigenvalues == pytest.approx(standard.eigenvalues, rel=2e-3)


def test_the_norm_is_one_on_grids_that_are_not_nested():
    (u,) = solve(LAPLACE, symts.TwoScaleGrid(5, 13)).eigenfunctions
    assert u.norm() == pytest.approx(1, abs=1e-12)


def test_postprocessing_improves_an_eigenfunction_and_its_rayleigh_quotient():
    def exact(x):
        return 2 * np.prod(np.sin(np.pi * x), axis=0)

    def gradient(x):
        return 2 * np.pi * np.cos(np.pi * x) * np.sin(np.pi * x[::-1])

    problem = symts.EigenProblem(LAPLACE, symts.TwoScaleGrid(12, 48, dim=2))
    (u,) = problem.solve().eigenfunctions
    error = u.error(exact, "H1", gradient=gradient)
    excess = problem.rayleigh_quotient(u) - 2 * np.pi**2
    assert excess == pytest.approx(laplace_spectrum([48, 48], 1)[0] - 2 * np.pi**2, rel=0.02)
    for better in map(u.postprocess, ("after", "before")):
        assert better.error(exact, "H1", gradient=gradient) < error / 5
        assert 0 < problem.rayleigh_quotient(better) - 2 * np.pi**2 < excess / 25


def test_a_hard_wall():
    forms = schroedinger(potential=lambda x: 1e6 * (x[0] + x[1] > 0.8))
    grid = symts.TwoScaleGrid(30, 30, dim=2)
    result = solve(forms, grid, 2, method="standard")
    dense = solve(forms, grid, 2, method="standard", petsc_options={"eps_type": "lapack"})
    assert result.eigenvalues == pytest.approx(dense.eigenvalues, rel=1e-9)


@pytest.mark.serial
@pytest.mark.slow
def test_a_hard_wall_in_3d_needs_no_fallback():
    forms = schroedinger(potential=lambda x: 1e7 * (x.sum(axis=0) > 1.2))
    grid = symts.TwoScaleGrid(26, 26)
    result = solve(forms, grid, method="standard")
    direct = solve(forms, grid, method="standard", petsc_options={"st_type": "sinvert"})
    assert result.eigenvalues == pytest.approx(direct.eigenvalues, rel=1e-9)
    assert "fallback" not in str(result.report)


@pytest.mark.parametrize("thickness", [0.02, 1e-3])
def test_a_thin_box(thickness):
    grid = symts.TwoScaleGrid(8, 32, box=(0, (1, 1, thickness)))
    exact = laplace_spectrum([32] * 3, 3, (1, 1, thickness))
    for method in "auto", "standard":
        assert solve(LAPLACE, grid, 3, method=method).eigenvalues == pytest.approx(exact, rel=1e-11)
        result = solve(LAPLACE, grid, 3, method=method, reflect=False)  # or sectors add up
        assert result.eigenvalues == pytest.approx(exact, rel=1e-11)
        assert max(each.iterations for each in result.report.solves) <= 10


def test_henon_heiles_levels():
    def forms(V):
        u, v, (x, y) = symbols(V)
        potential = x**2 + y**2 + 5**0.5 / 10 * (x * y**2 - x**3 / 3)
        return (
            ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(potential * u, v)
        ) * ufl.dx, ufl.inner(u, v) * ufl.dx

    result = solve(forms, symts.TwoScaleGrid(12, 36, dim=2, box=(-6, 6)), 13, degree=4)
    assert result.eigenvalues[10] == pytest.approx(2 * 4.8701456, abs=1e-5)  # a published value


def test_shift_and_invert_finds_every_copy_of_a_multiple_eigenvalue():
    for count in 4, 10, 17:
        found = solve(
            LAPLACE,
            symts.TwoScaleGrid(8, 8),
            count,
            method="standard",
            petsc_options={"st_type": "sinvert"},
        )
        assert found.eigenvalues == pytest.approx(laplace_spectrum([8] * 3, count), rel=1e-10)


@pytest.mark.parametrize(
    ("coarse", "count", "message"), [(2, 2, "only 1 unknowns"), (4, 19, "cannot")]
)
def test_too_many_modes_for_the_coarse_grid(coarse, count, message):
    with pytest.raises(ValueError, match=f"{message}.*coarse"):
        solve(LAPLACE, symts.TwoScaleGrid(coarse, 16), count)


def test_unsuitable_problems_are_refused():
    def drift(V):
        (a, m), (u, v, _) = LAPLACE(V), symbols(V)
        return a + 1e-3 * ufl.inner(u.dx(0), v) * ufl.dx, m

    for message, forms, options in [
        ("not Hermitian", drift, {}),
        ("in that order", lambda V: LAPLACE(V)[::-1], {}),
        ("positive definite", schroedinger(lambda x: x[0] - 1.5), {}),
        ("must be zero", LAPLACE, {"bcs": dirichlet(1.0, unit_boundary(3))}),
        ("at least 1", LAPLACE, {"count": 0}),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(forms, **options)


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex PETSc")
def test_a_magnetic_operator_is_gauge_equivalent_to_the_laplacian():
    def forms(V):
        u, v, _ = symbols(V)
        Du, Dv = (ufl.grad(w) - 2j * w * ufl.as_vector([1, 1]) for w in (u, v))
        return ufl.inner(Du, Dv) * ufl.dx, ufl.inner(u, v) * ufl.dx

    result = solve(forms, symts.TwoScaleGrid(8, 24, dim=2), 3, degree=2)
    assert result.eigenvalues == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=1e-4)
    assert result.report.method == "symmetrized"
    x = random_points(result.eigenfunctions[0].grid)
    ratio = result.eigenfunctions[0](x) / np.exp(2j * x.sum(axis=0))
    assert np.allclose(
        ratio / ratio[0] * abs(ratio[0]), 2 * np.prod(np.sin(np.pi * x), 0), atol=5e-3
    )
    with pytest.raises(ValueError, match="not Hermitian"):
        solve(schroedinger(potential=1j))
