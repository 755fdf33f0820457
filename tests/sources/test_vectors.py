"""Vector unknowns: elasticity, and several species."""

import itertools

from mpi4py import MPI

import basix.ufl
import dolfinx.geometry
import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMM, assemble, distance, field, random_points, symbols, unit_boundary
from vtk_readers import probe, read

import dolfinx_symts as symts


def stress(u, anisotropy=0.0):
    strain, dim = ufl.sym(ufl.grad(u)), len(u)
    return 2 * strain + 1.5 * ufl.tr(strain) * ufl.Identity(dim) + anisotropy * ufl.diag(strain)


def elasticity(force, anisotropy=0.0):
    def forms(V):
        u, v, x = symbols(V)
        return ufl.inner(stress(u, anisotropy), ufl.grad(v)) * ufl.dx, ufl.inner(
            force(x), v
        ) * ufl.dx(degree=5)

    return forms


def spin(x):
    return x * ufl.exp(sum(x))


def gravity(x):
    return ufl.as_vector([0, 0, -1.0])


def vibration(V):
    u, v, _ = symbols(V)
    return ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx


def plain_solve(forms, cells, x):
    """Solve with DOLFINx alone, and evaluate at the points."""
    domain = mesh.create_unit_cube(MPI.COMM_SELF, *cells, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    a, L = map(fem.form, forms(V))
    bc = fem.dirichletbc(
        np.zeros(3, default_scalar_type), fem.locate_dofs_geometrical(V, unit_boundary(3)), V
    )
    A, b, u = (
        fem.assemble_matrix(a, bcs=[bc]).to_dense(),
        fem.assemble_vector(L).array,
        fem.Function(V),
    )
    bc.set(b)
    u.x.array[:] = np.linalg.solve(A, b)
    found = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(domain, 3), x.T)
    return u.eval(x.T, found.array[found.offsets[:-1]]).T


@pytest.mark.parametrize("assembly", ["auto", "dolfinx"])
@pytest.mark.parametrize(
    ("force", "anisotropy", "solves"), [(spin, 0.0, 2), (spin, 2.0, 2), (gravity, 2.0, 3)]
)
def test_elasticity_equals_the_combination_of_plain_solves(force, anisotropy, solves, assembly):
    forms, grid = elasticity(force, anisotropy), symts.TwoScaleGrid(4, 8)
    u, x = (
        symts.LinearProblem(forms, grid, shape=(3,), assembly=assembly).solve(),
        random_points(grid),
    )
    parts = [(-2, (4, 4, 4)), (1, (8, 4, 4)), (1, (4, 8, 4)), (1, (4, 4, 8))]
    assert np.allclose(
        u(x),
        sum(weight * plain_solve(forms, cells, x) for weight, cells in parts),
        rtol=0,
        atol=1e-10,
    )
    assert len(u.report.solves) == solves


def test_iterations_do_not_grow_with_the_grid():
    grids = [symts.TwoScaleGrid(n, n * n) for n in (6, 12)]
    small, large = (
        symts.LinearProblem(elasticity(spin), grid, shape=(3,)).solve().report.solves[-1].iterations
        for grid in grids
    )
    assert large <= small + 3 <= 30


def species(V, u=None):
    """Two that react, with other diffusion and loads, so they must not be swapped."""
    trial, v, _ = symbols(V)
    w = trial if u is None else u
    a = ufl.inner(ufl.grad(w[0]), ufl.grad(v[0])) + 3 * ufl.inner(ufl.grad(w[1]), ufl.grad(v[1]))
    a += ufl.inner(5 * (w[0] - w[1]), v[0] - v[1])
    L = ufl.inner(field(V, lambda x: np.array([20 * x[0] * x[1], 1 + 0 * x[0]])), v)
    return (
        (a * ufl.dx, L * ufl.dx)
        if u is None
        else (a - L + ufl.inner(9 * u[0] * u[1], v[1])) * ufl.dx
    )


@pytest.mark.parametrize("problem", [symts.LinearProblem, symts.NonlinearProblem])
def test_the_test_finds_out_that_species_stay(problem):
    def solve(**options):
        return problem(species, symts.TwoScaleGrid(4, 12, dim=2), shape=(2,), **options).solve()

    every = solve(method="two-scale")
    for u in solve(), solve(method="symmetrized", check_symmetry=False):
        assert len(u.report.solves) == 2
        assert distance(u, every) < 1e-9


def test_conditions_on_one_component():
    """Between rollers a uniform pull on two faces gives a uniform strain."""

    def rollers(V):
        conditions = []
        for k, (side, value) in itertools.product(range(2), [(0, 0.0), (1, 0.1)]):
            facets = mesh.locate_entities_boundary(
                V.mesh, 1, lambda x, k=k, side=side: np.isclose(x[k], side)
            )
            conditions.append(
                fem.dirichletbc(
                    default_scalar_type(value),
                    fem.locate_dofs_topological(V.sub(k), 1, facets),
                    V.sub(k),
                )
            )
        return conditions

    forms, grid = (
        elasticity(lambda x: 0 * x + ufl.as_vector([1e-30] * 2)),
        symts.TwoScaleGrid(3, 7, dim=2),
    )
    u = symts.LinearProblem(forms, grid, shape=(2,), bcs=rollers).solve()
    assert u.report.method == "symmetrized"
    assert (
        u.error(
            lambda x: 0.1 * x,
            "H1",
            gradient=lambda x: np.multiply.outer(0.1 * np.eye(2), 1 + 0 * x[0]),
        )
        < 1e-10
    )
    with pytest.raises(ValueError, match='singular.*nullspace="rigid"'):
        symts.LinearProblem(forms, grid, shape=(2,), bcs=lambda V: rollers(V)[:2]).solve()


@pytest.mark.serial
@pytest.mark.slow
def test_the_free_cube():
    expected = np.repeat(
        [0, 8.15700, 14.79150, 15.29788, 2 * np.pi**2, 20.9103, 22.9686], [6, 2, 3, 3, 3, 3, 3]
    )
    result = symts.EigenProblem(
        vibration, symts.TwoScaleGrid(2, 3), shape=(3,), bcs=None, degree=5
    ).solve(23)
    assert result.eigenvalues == pytest.approx(expected, abs=1e-3)
    assert len(result.report.solves) == 2


def test_clamped_modes_agree_between_the_methods():
    one, other = (
        symts.EigenProblem(
            vibration, symts.TwoScaleGrid(6, 12, dim=2), shape=(2,), degree=2, method=each
        ).solve(3)
        for each in ("auto", "two-scale")
    )
    assert one.eigenvalues == pytest.approx(other.eigenvalues, rel=1e-10)
    assert max(map(distance, one.eigenfunctions, other.eigenfunctions)) < 1e-7
    assert (len(one.report.solves), one.eigenfunctions[2].norm()) == (2, pytest.approx(1))


def test_two_condensates_in_one_trap():
    def forms(V, w):
        u, v, _ = symbols(V)
        mixing = ufl.inner(u[0], v[1]) + ufl.inner(u[1], v[0]) if u.ufl_shape else ufl.inner(u, v)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) + 20 * ufl.inner(w, w) * ufl.inner(u, v) - mixing
        return a * ufl.dx, ufl.inner(u, v) * ufl.dx

    pair, single = (
        symts.NonlinearEigenProblem(forms, symts.TwoScaleGrid(8, 16, dim=2), shape=each).solve()
        for each in [(2,), ()]
    )
    assert pair.eigenvalues == pytest.approx(single.eigenvalues, rel=1e-7)


@pytest.mark.parametrize(
    "grid", [symts.TwoScaleGrid(4, 8, dim=2), symts.SparseGrid(2, 2), symts.TwoScaleGrid(4, 8)]
)
def test_working_with_a_vector_result(grid, folder):
    problem = symts.LinearProblem(elasticity(spin), grid, shape=(grid.dim,), degree=2)
    u, x, d = problem.solve(), random_points(grid), grid.dim
    assert (u(x).shape, u.gradient(x).shape, u.sample(None, *[0.5] * (d - 1)).shape) == (
        (d, 200),
        (d, d, 200),
        (d, 9),
    )
    assert np.array_equal(u.sub(1).gradient(x), u.gradient(x)[1])
    uh = u.to_function()
    assert assemble(ufl.inner(uh, uh) * ufl.dx) == pytest.approx(u.norm() ** 2)
    assert u.integral() == pytest.approx([assemble(uh[k] * ufl.dx) for k in range(d)])
    u.save(folder / "u")
    assert symts.load(folder / "u").error(u) < 1e-15
    for suffix in ".vtr", ".pvd", ".xdmf":
        u.write(folder / f"u{suffix}")
        assert np.allclose(
            probe(read(folder / f"u{suffix}"), "u", x)[:d], u(x).real, atol=0.05 * abs(u(x)).max()
        )
    assert u.plot().collections[0].get_array().min() >= 0
    plt.close("all")
    closer = symts.LinearProblem(
        elasticity(spin), symts.TwoScaleGrid(6, 12, dim=d), shape=(d,), degree=4
    ).solve()
    assert 0.4 < u.error(closer) / problem.estimate_error() < 2


def test_the_building_blocks_take_blocked_spaces():
    domain = mesh.create_unit_cube(COMM, 2, 3, 4, mesh.CellType.hexahedron)
    u = field(
        fem.functionspace(domain, ("Lagrange", 1, (3,))),
        lambda x: np.array([x[0], 2 * x[1], 3 * x[2] * x[0]]),
    )
    for moves, expected in [
        (False, lambda y: [y[2], 2 * y[0], 3 * y[1] * y[2]]),
        (True, lambda y: [2 * y[0], 3 * y[1] * y[2], y[2]]),
    ]:
        turned = symts.permute_function(u, (1, 2, 0), move_components=moves)
        assert np.allclose(
            turned.x.array,
            field(turned.function_space, lambda y, f=expected: np.array(f(y))).x.array,
        )


def test_mixed_spaces_are_refused():
    def forms(V):
        W = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
        return vibration(W)[1], ufl.inner(1, ufl.TestFunction(W)[0]) * ufl.dx

    with pytest.raises(ValueError, match="mixed spaces are not supported"):
        symts.LinearProblem(forms, symts.TwoScaleGrid(2, 4, dim=2)).solve()
    with pytest.raises(ValueError, match="mixed spaces are not supported"):
        symts.LinearProblem(forms, symts.TwoScaleGrid(2, 4), shape=(3, 3))
