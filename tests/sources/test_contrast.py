"""Contrasts and penalties up to 1e16, and mechanics with the defaults."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import constant, dirichlet, distance, poisson, schroedinger, symbols, unit_boundary

import dolfinx_symts as symts

GRID = symts.TwoScaleGrid(4, 8, dim=2)
CUBE = symts.TwoScaleGrid(4, 8)


def inclusion(contrast):
    return lambda x: np.where((abs(x[:2] - 0.5) < 0.25).all(axis=0), contrast, 1)


@pytest.mark.parametrize("grid", [GRID, CUBE])
@pytest.mark.parametrize("glass", [1.0, 1e-4, 1e-10])
def test_glass_beside_copper(glass, grid):
    forms = poisson(0.0, diffusion=lambda x: np.where(x[1] < 0.5, 6e7, glass))
    bcs = dirichlet(lambda x: x[0], unit_boundary(1))
    assert symts.LinearProblem(forms, grid, degree=2, bcs=bcs).solve().error(lambda x: x[0]) < 1e-8


@pytest.mark.parametrize("kind", ["source", "eigen"])
def test_a_stiff_inclusion_is_right_or_refused(kind):
    def solve(contrast):
        if kind == "source":
            return (
                symts.LinearProblem(poisson(diffusion=inclusion(contrast)), GRID, degree=3)
                .solve()
                .integral()
            )
        forms = schroedinger(diffusion=inclusion(contrast))
        return symts.EigenProblem(forms, GRID, degree=3).solve().eigenvalues[0]

    limit = solve(1e7)
    assert solve(1e9) == pytest.approx(limit, rel=1e-4)
    assert kind == "eigen" or solve(1e12) == pytest.approx(limit, rel=1e-6)
    for contrast in 1e16, 1e22:
        with pytest.raises(symts.ConvergenceError, match="(?i)double precision"):
            solve(contrast)


@pytest.mark.parametrize("grid", [GRID, CUBE])
@pytest.mark.parametrize("penalty", [1e10, 1e16])
def test_a_penalty_acts_as_a_dirichlet_condition(penalty, grid):
    def newton(V, u, penalty=0.0):
        _, v, x = symbols(V)
        F = (ufl.inner((1 + u * u) * ufl.grad(u), ufl.grad(v)) - ufl.inner(30, v)) * ufl.dx
        return F + constant(V, penalty) * ufl.inner(u - x[0], v) * ufl.ds if penalty else F

    held = dirichlet(lambda x: x[0], unit_boundary(grid.dim))
    u = symts.NonlinearProblem(lambda V, u: newton(V, u, penalty), grid, degree=2, bcs=None).solve()
    assert distance(u, symts.NonlinearProblem(newton, grid, degree=2, bcs=held).solve()) < 1e-7

    def eigen(V):
        (a, m), (u, v, _) = schroedinger()(V), symbols(V)
        return a + constant(V, penalty) * ufl.inner(u, v) * ufl.ds, m

    found = symts.EigenProblem(eigen, grid, degree=2, bcs=None).solve(2).eigenvalues
    expected = symts.EigenProblem(schroedinger(), grid, degree=2).solve(2).eigenvalues
    assert found == pytest.approx(expected, rel=1e-7)


def neo_hookean(traction):
    def forms(V, u):
        _, v, x = symbols(V)
        F = ufl.Identity(len(u)) + ufl.grad(u)
        stress = 1e4 / 2.6 * (F - ufl.inv(F).T) + 3e3 / 0.52 * ufl.ln(ufl.det(F)) * ufl.inv(F).T
        pull = ufl.conditional(ufl.real(x[0]) > 20 - 1e-9, constant(V, traction), 0)
        work = ufl.inner(pull, v[len(u) - 1]) * ufl.ds
        return ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=4) - work

    return forms


def clamp(V, at=0.0, value=0.0):
    nodes = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], at))
    return fem.dirichletbc(np.full(V.value_shape, value, default_scalar_type), nodes, V)


@pytest.mark.slow
def test_the_hyperelastic_beam():
    """The deflection is that of plain DOLFINx with full Newton steps."""
    grid = symts.TwoScaleGrid((10, 1, 1), (20, 2, 2), box=(0, (20, 1, 1)))
    u = symts.NonlinearProblem(neo_hookean(-1.5), grid, bcs=clamp, shape=(3,), degree=2).solve()
    assert u([20, 0.5, 0.5])[2, 0] == pytest.approx(-4.5256, rel=0.01)


def test_a_load_that_needs_continuation():
    """A strip that is pulled so hard that it hangs straight down, but for a bend at the root."""
    grid = symts.TwoScaleGrid((20, 1), (20, 1), box=(0, (20, 1)))
    u = symts.NonlinearProblem(neo_hookean(-60.0), grid, bcs=clamp, shape=(2,), degree=2).solve()
    bend = np.sqrt(1e4 / 0.91 / 12 / 60)  # the elastica's length scale
    assert u([20, 0.5])[:, 0].real == pytest.approx(
        [2**0.5 * bend - 20, 0.586 * bend - 20], rel=0.02
    )
    assert "fallback" in str(u.report)


def test_a_floating_component_is_named():
    def forms(V, u):
        v = ufl.TestFunction(V)
        source = ufl.as_vector([1 - u[0] ** 2, u[0].dx(0), 1])
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(source, v)) * ufl.dx

    def bcs(V):
        facets = mesh.locate_entities_boundary(V.mesh, 1, unit_boundary(2))
        parts = [(fem.locate_dofs_topological(V.sub(i), 1, facets), V.sub(i)) for i in (0, 2)]
        return [fem.dirichletbc(default_scalar_type(0), *each) for each in parts]

    with pytest.raises(ValueError, match='nullspace="constant"'):
        symts.NonlinearProblem(forms, GRID, shape=(3,), bcs=bcs).solve()
    u = symts.NonlinearProblem(forms, GRID, shape=(3,), bcs=bcs, nullspace="constant").solve()
    assert abs(u.integral()[1]) < 1e-12 < u.sub(1).norm()


def test_a_slender_beam_is_right_or_refused():
    def deflection(length):
        def forms(V):
            u, v, _ = symbols(V)
            return ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx, ufl.inner(
                1, v[1]
            ) * ufl.dx

        grid = symts.TwoScaleGrid((20, 2), (20, 2), box=(0, (length, 1)))
        u = symts.LinearProblem(forms, grid, degree=4, shape=(2,), bcs=clamp).solve()
        return u([length, 0.5])[1, 0]

    assert deflection(200) == pytest.approx(1.5 * 200**4, rel=1e-4)
    with pytest.raises(symts.ConvergenceError, match="(?i)double precision"):
        deflection(30_000)
