"""What users write: accepted where it has a meaning, and warned of where it goes wrong."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMM, dirichlet, distance, operator, poisson, symbols, unit_boundary

import dolfinx_symts as symts

SQUARE = symts.TwoScaleGrid(10, 100, dim=2)


def solve(forms, grid=SQUARE, **options):
    return symts.LinearProblem(forms, grid, **options).solve()


def test_ways_to_write_the_same_problem():
    forms, grid = poisson(potential=2.0), symts.TwoScaleGrid(4, 8, dim=2)
    walled, free = solve(forms, grid), solve(forms, grid, bcs=None)
    assert distance(solve(forms, grid, bcs=[]), free) < 1e-12
    assert distance(solve(forms, grid, bcs=lambda V: symts.zero_on_boundary(V)[0]), walled) < 1e-12
    assert distance(solve(lambda V: forms(V)[0] == forms(V)[1], grid), walled) < 1e-12
    residual = symts.NonlinearProblem(
        lambda V, u: ufl.action(forms(V)[0], u) - forms(V)[1] == 0, grid
    )
    assert distance(residual.solve(), walled) < 1e-10
    for zero in (
        lambda V: operator(V) == 0,
        lambda V: (operator(V), ufl.inner(0.0, ufl.TestFunction(V)) * ufl.dx(V.mesh)),
    ):
        assert solve(zero, grid, bcs=dirichlet(3.0, unit_boundary(2))).error(lambda x: 3) < 1e-10


def test_the_dimension_follows_from_counts_or_corners():
    assert (
        symts.TwoScaleGrid((2, 3), 6).dim == symts.TwoScaleGrid(2, 6, box=((0, 0), (1, 2))).dim == 2
    )
    assert symts.TwoScaleGrid(2, np.array([4, 4, 4, 4])).dim == 4
    assert symts.TwoScaleGrid(2, 6, box=(0, 2)).dim == 3


def test_a_constant_from_another_mesh_is_named():
    outside = fem.Constant(mesh.create_unit_square(COMM, 3, 3), default_scalar_type(1))
    with pytest.raises(ValueError, match="Constant.*another mesh"):
        solve(lambda V: (operator(V), ufl.inner(outside, ufl.TestFunction(V)) * ufl.dx))


def tagged_load(where):
    def forms(V):
        cells = mesh.locate_entities(V.mesh, 2, where)
        dx = ufl.Measure(
            "dx", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 2, cells, np.ones_like(cells))
        )
        return operator(V), ufl.inner(1, ufl.TestFunction(V)) * dx(1)

    return forms


def robin(V):
    (a, L), (u, v, _) = poisson()(V), symbols(V)
    return a + ufl.inner(u, v) * ufl.ds, L + ufl.inner(20, v) * ufl.ds


def underintegrated(V):
    u, v, _ = symbols(V)
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=3), poisson()(V)[1]


def pinned_off_the_coarse_grid(V):
    return symts.zero_on_boundary(V) + dirichlet(0.0, lambda x: np.isclose(x[0], 0.25))(V)


WARNINGS = {
    "a tag": (
        r"dx\(1\) is empty on 10x10.*vertices",
        tagged_load(lambda x: abs(x[0] - 0.25) < 0.021),
        {},
    ),
    "a lost load": (
        "all data vanish",
        tagged_load(lambda x: (abs(x[:2] - 0.25) < 0.021).all(axis=0)),
        {},
    ),
    "a condition": (
        "Dirichlet condition 1 is empty",
        poisson(),
        {"bcs": pinned_off_the_coarse_grid},
    ),
    "a thin source": (
        r"differ by \d+%.*coarse cells",
        poisson(lambda x: 1.0 * (abs(x[0] - 0.25) < 0.02)),
        {},
    ),
    "ds": ("ds terms have no effect.*bcs=None", robin, {}),
    "quadrature": ("degree 3 is too low.*6 or more", underintegrated, {"degree": 3}),
}


@pytest.mark.parametrize("name", WARNINGS)
def test_a_warning_gives_the_cause_and_the_cure(name):
    message, forms, options = WARNINGS[name]
    with pytest.raises(
        symts.ResolutionWarning, match=message
    ):  # the suite turns warnings into errors
        solve(forms, **options)


def test_a_warning_points_at_the_line_of_the_user():
    with pytest.warns(symts.ResolutionWarning) as caught:
        solve(robin)
    assert [each.filename for each in caught] == [__file__]
    assert solve(robin, bcs=None)([0.5, 0.5])[0] > 20


def paraboloid(x):
    return 1 + x[0] ** 2 + 2 * x[1] ** 2


def nitsche(size):
    def forms(V):
        (u, v, x), n = symbols(V), ufl.FacetNormal(V.mesh)
        test = 10 / size(V.mesh) * v - ufl.dot(n, ufl.grad(v))
        boundary = ufl.inner(u, test) - ufl.inner(ufl.dot(n, ufl.grad(u)), v)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + boundary * ufl.ds
        return a, ufl.inner(-6, v) * ufl.dx + ufl.inner(paraboloid(x), test) * ufl.ds

    return forms


def size_across(domain):
    n = ufl.FacetNormal(domain)
    return ufl.dot(n, ufl.Jacobian(domain) * n)


def test_nitsche_needs_the_size_across_the_facet():
    with pytest.warns(symts.ResolutionWarning, match="CellDiameter is the coarse size"):
        solve(nitsche(ufl.CellDiameter), bcs=None)
    assert solve(nitsche(ufl.CellDiameter), bcs=None, method="standard").error(paraboloid) < 1e-4
    across = solve(nitsche(size_across), bcs=None)
    assert across.error(paraboloid) < 1e-4


def test_supg_needs_the_size_along_the_flow():
    def forms(V):
        u, v, _ = symbols(V)
        test = v + abs(ufl.Jacobian(V.mesh)[0, 0]) / 2 * v.dx(0)
        a = 0.005 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u.dx(0), test)
        return a * ufl.dx, ufl.inner(1, test) * ufl.dx

    assert solve(forms)([0.95, 0.5])[0] == pytest.approx(0.95, abs=0.01)


@pytest.mark.serial
@pytest.mark.slow
def test_a_direct_solve_of_an_ill_conditioned_plate_is_accepted():
    def forms(V):
        (u, v, x), n = symbols(V), ufl.FacetNormal(V.mesh)
        (lu, ju), (lv, jv) = ((ufl.div(ufl.grad(w)), ufl.jump(ufl.grad(w), n)) for w in (u, v))
        jumps = 800 * ufl.inner(ju, jv) - ufl.inner(ufl.avg(lu), jv) - ufl.inner(ju, ufl.avg(lv))
        f = 4 * np.pi**4 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        return ufl.inner(lu, lv) * ufl.dx + jumps * ufl.dS, ufl.inner(f, v) * ufl.dx

    u = solve(
        forms, degree=2, method="standard", petsc_options={"ksp_type": "preonly", "pc_type": "lu"}
    )
    assert u([0.5, 0.5])[0] == pytest.approx(1, abs=1e-3)
