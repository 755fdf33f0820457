"""With ``coarse``, the user's mesh is the fine grid of the two-scale method."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from existing import (
    at,
    box,
    difference,
    dofs_on,
    everywhere,
    function,
    number,
    our_newton,
    ours,
    shuffled,
    tags,
    theirs,
)
from helpers import assemble, symbols
from ufl import dx, grad, inner

import dolfinx_symts as symts


def on_mesh_of(u, result):
    return function(None, u.function_space, result)


def walls(V):
    return [fem.dirichletbc(number(V.mesh, 0), dofs_on(V, everywhere), V)]


def layered(V):
    """It has every kind of data, on planes that all the grids below have."""
    domain, (u, v, x) = V.mesh, symbols(V)
    k = function(domain, ("DG", 0), lambda x: np.where(x[0] < 1, 1, 5))
    wind = function(domain, ("Lagrange", 1, (2,)), lambda x: np.array([x[1], x[0] ** 2]))
    cells = tags(domain, 2, low=lambda x: x[1] < 0.2501)
    facets = tags(domain, 1, patch=lambda x: at(1, 1)(x) & (x[0] < 1.001), right=at(0, 2))
    ds = ufl.Measure("ds", domain, subdomain_data=facets)
    a = (k * inner(grad(u), grad(v)) + inner(ufl.dot(wind, grad(u)), v)) * dx + inner(u, v) * ds(2)
    L = inner(function(None, V, lambda x: np.exp(x[0] * x[1])), v) * dx(1, subdomain_data=cells)
    return a, L + inner(number(domain, 3) * x[0], v) * ds(1)


def held(V):
    g = function(None, V, lambda x: np.cos(3 * x[1]))
    return [fem.dirichletbc(g, dofs_on(V, lambda x: at(0, 0)(x) & (x[1] < 0.2501)))]


def test_it_is_the_method_of_the_callbacks_on_a_graded_mesh_in_any_numbering():
    domain = shuffled([np.linspace(0, 2, 13), np.linspace(0, 1, 13) ** 2])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u = ours(*layered(V), held(V), coarse=4).solve()
    grid = symts.TwoScaleGrid(4, 12, box=((0, 0), (2, 1)), grading=[None, np.square])
    assert difference(u, on_mesh_of(u, symts.LinearProblem(layered, grid, bcs=held).solve())) < 1e-8


def test_symmetry_gives_two_solves_and_the_estimate_is_for_the_data_of_the_solve():
    V = fem.functionspace(box((16, 16, 16)), ("Lagrange", 1))
    u, v, x = symbols(V)
    exact, power = (
        ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * ufl.sin(np.pi * x[2]),
        3 * np.pi**2,
    )
    k, scale = function(None, V, lambda x: np.ones(x.shape[1])), number(V.mesh, power)
    problem = ours(
        k * inner(grad(u), grad(v)) * dx, inner(scale * exact, v) * dx, walls(V), coarse=4
    )
    uh = problem.solve()
    assert problem.report.method == "symmetrized" and len(problem.report.solves) == 2
    k.x.array[:], scale.value = 1 + np.arange(len(k.x.array)) % 3, 5 * power
    error = abs(assemble(inner(uh - exact, uh - exact) * dx(degree=6))) ** 0.5
    estimate = problem.estimate_error()
    assert estimate.reliable and 0.5 < estimate / error < 2
    k.interpolate(lambda x: 1 + x[0])
    problem.solve()
    assert problem.report.symmetry == ((0,), (1, 2))


def test_a_thin_plate_with_rollers_is_close_to_dolfinxs_result():
    domain = box((12, 12, 2), (1, 1, 0.1))
    V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
    u, v, x = symbols(V)
    stress = 2 * 8e10 * ufl.sym(grad(u)) + 1.2e11 * ufl.div(u) * ufl.Identity(3)
    bcs = [
        fem.dirichletbc(number(domain, 0), dofs_on(V.sub(k), at(k, 0)), V.sub(k)) for k in range(3)
    ]
    forms = inner(stress, grad(v)) * dx, inner(1e6 * ufl.cos(x[0] * x[1]), v[0]) * dx
    problem = ours(*forms, bcs, coarse=4)
    assert difference(problem.solve(), ours(*forms, bcs).solve()) < 1e-3
    assert problem.report.solves[0].cells == (4, 4, 2)


def test_newton_starts_from_the_unknown_and_a_time_loop_follows_dolfinx():
    V = fem.functionspace(box((18, 18)), ("Lagrange", 2))
    du, v, _ = symbols(V)
    for sign in 1, -1:
        u = function(None, V, lambda x, sign=sign: sign * (2 + x[0]))
        F = (inner(grad(u), grad(v)) + inner(u**2 - 4, v)) * dx
        assert np.allclose(our_newton(F, u, coarse=3).solve().x.array, 2 * sign)
    states = [function(None, V, lambda x: np.prod(np.sin(np.pi * x[:2]), axis=0)) for _ in range(2)]
    a = (inner(du, v) + 0.01 * inner(grad(du), grad(v))) * dx
    problem = ours(a, inner(states[0], v) * dx, walls(V), u=states[0], coarse=6)
    reference = theirs(a, inner(states[1], v) * dx, walls(V))
    for _ in range(4):
        problem.solve()
        states[1].x.array[:] = reference.solve().x.array
    assert difference(*states) < 1e-5


@pytest.mark.parametrize(("power", "is_large"), [(2000, True), (40, False)])
def test_a_spot_that_all_small_grids_miss_is_not_lost_in_silence(power, is_large):
    V = fem.functionspace(box((32, 32)), ("Lagrange", 2))
    u, v, _ = symbols(V)
    f = function(
        V.mesh, ("DG", 0), lambda x: 1 + power * (np.abs(x[:2] - 11.5 / 32) < 0.01).all(0), "heater"
    )
    problem = ours(inner(grad(u), grad(v)) * dx, inner(f, v) * dx, walls(V), coarse=4)
    with pytest.warns(symts.ResolutionWarning, match="miss .* of the Function 'heater'"):
        assert problem.solve() if is_large else not problem.estimate_error().reliable


def test_the_usual_warnings_and_data_that_cannot_move():
    V = fem.functionspace(domain := box((12, 12)), ("Lagrange", 1))
    u, v, _ = symbols(V)
    a, L = inner(grad(u), grad(v)) * dx, inner(1.0, v) * dx
    point = fem.locate_dofs_geometrical(V, lambda x: at(0, 1 / 12)(x) & at(1, 1 / 12)(x))
    bcs = [*walls(V), fem.dirichletbc(number(domain, 1), point, V)]
    with (
        pytest.warns(symts.ResolutionWarning, match="only in part"),
        pytest.warns(symts.ResolutionWarning, match="Dirichlet condition 1 is empty"),
    ):
        ours(a, L, bcs, coarse=4).solve()
    flux = fem.Function(fem.functionspace(domain, ("RTCF", 1)), name="flux")
    with pytest.raises(ValueError, match="'flux' has to move"):
        ours(a, inner(flux, grad(v)) * dx, walls(V), coarse=4).solve()
