"""The reaction on a face, also where held faces meet."""

import copy
import pickle

import numpy as np
import pytest
import ufl
from helpers import COMM, ROOT, dirichlet, poisson, schroedinger, symbols, unit_boundary

import dolfinx_symts as symts

GRIDS = [
    symts.TwoScaleGrid(4, 16, dim=2),
    symts.TwoScaleGrid(1, 1, dim=3),
    symts.TwoScaleGrid((2, 3, 4), (4, 6, 8), grading=symts.point_grading(0.3, 4)),
]


def faces(dim):
    return [f"x{k}{side}" for k in range(dim) for side in "-+"]


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("assembly", ["auto", "dolfinx"])
@pytest.mark.parametrize("is_named", [True, False])
def test_a_uniform_flow_crosses_two_faces_only(grid, assembly, is_named):
    def data(x):
        return x[0]

    bcs = symts.Dirichlet(data) if is_named else dirichlet(data, unit_boundary(grid.dim))
    u = symts.LinearProblem(poisson(0.0), grid, bcs=bcs, degree=2, assembly=assembly).solve()
    expected = [-1, 1, 0, 0, 0, 0][: 2 * grid.dim]
    assert list(map(u.reaction, faces(grid.dim))) == pytest.approx(expected, abs=1e-9)


def test_a_nonlinear_flow_with_a_source():
    def exact(x):
        return 1 + x[0] ** 2 + 3 * x[0] * x[1]

    def flux(u):
        return (1 + u * u) * ufl.grad(u)

    def forms(V, u):
        _, v, x = symbols(V)
        return (ufl.inner(flux(u), ufl.grad(v)) + ufl.inner(ufl.div(flux(exact(x))), v)) * ufl.dx

    grid = symts.TwoScaleGrid(3, 3, dim=2)
    u = symts.NonlinearProblem(forms, grid, bcs=symts.Dirichlet(exact), degree=4).solve()
    # On x = 1 that is the integral of (1 + (2 + 3y)²)(2 + 3y).
    assert u.reaction("x0+") == pytest.approx(3.5 + (5**4 - 2**4) / 12, rel=1e-8)
    assert u.reaction("x0-") == pytest.approx(-3, rel=1e-8)


def test_steel_under_uniform_strain():
    strain = 1e-4 * np.array([[1, 2, 0], [2, -1, 3], [0, 3, 2]])
    stress = 1.6e11 * strain + 1.2e11 * np.trace(strain) * np.eye(3)
    sides = np.array([0.3, 0.02, 0.05])

    def forms(V):
        u, v, _ = symbols(V)
        sigma = 1.6e11 * ufl.sym(ufl.grad(u)) + 1.2e11 * ufl.div(u) * ufl.Identity(3)
        return ufl.inner(sigma, ufl.grad(v)) * ufl.dx, ufl.inner(1e-30, v[0]) * ufl.dx

    grid = symts.TwoScaleGrid(2, 4, box=(0, sides))
    bcs = symts.Dirichlet(lambda x: strain @ x)
    u = symts.LinearProblem(forms, grid, bcs=bcs, shape=(3,)).solve()
    for k in range(3):
        force = stress[k] * sides.prod() / sides[k]
        assert u.reaction(f"x{k}+") == pytest.approx(force, abs=1e-3)
        assert u.sub(1).reaction(f"x{k}-") == pytest.approx(-force[1], abs=1e-3)


def test_the_reactions_of_a_rough_solution_add_up_to_the_load():
    grid = symts.TwoScaleGrid((2, 3), (6, 9), box=(0, (2, 1)))
    forms = poisson(7.0, diffusion=lambda x: np.where(x[0] < 1, 1, 400))
    u = symts.LinearProblem(forms, grid, bcs=symts.Dirichlet(lambda x: x[0] * x[1])).solve()
    assert sum(map(u.reaction, faces(2))) == pytest.approx(-14, rel=1e-8)


def test_the_result_keeps_them(tmp_path):
    problem = symts.LinearProblem(poisson(), GRIDS[0], bcs=symts.Dirichlet(0, ["x0-", "x1-"]))
    u = problem.solve()
    path = COMM.bcast(tmp_path / "u.symts")
    u.save(path)
    COMM.barrier()
    stored = symts.load(ROOT / "tests/data/reactions-v3.symts")
    for kept in symts.load(path), pickle.loads(pickle.dumps(u)), copy.copy(u), stored:
        assert kept.reaction("x0-") == pytest.approx(problem.reaction("x0-")) == -0.5
        assert kept.postprocess().reaction(None) == pytest.approx(-1)
        with pytest.raises(ValueError, match="no Dirichlet condition"):
            kept.reaction("x0+")


def test_a_mode_has_none():
    mode = symts.EigenProblem(schroedinger(), GRIDS[0]).solve().eigenfunctions[0]
    with pytest.raises(ValueError, match="no reactions"):
        mode.reaction(None)
