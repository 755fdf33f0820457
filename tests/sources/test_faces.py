"""Conditions and measures on named faces, and reactions."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import dirichlet, distance, operator, poisson, schroedinger, symbols, unit_boundary

import dolfinx_symts as symts
from dolfinx_symts import Dirichlet

GRID = symts.TwoScaleGrid(3, 7, box=(0, (1, 2, 3)))
CUBE = symts.TwoScaleGrid(4, 8)


def exact(x, lib=np):
    return 1 + x[0] * x[1] - 2 * x[2] ** 2


@pytest.mark.parametrize("assembly", ["auto", "dolfinx"])
def test_dirichlet_neumann_and_robin_faces(assembly, folder):
    def forms(V):
        (u, v, x), n = symbols(V), ufl.FacetNormal(V.mesh)
        g, robin = exact(x, ufl), symts.ds(V, ["x1+", "x2-"])
        h = 5 + ufl.sin(x[0] * x[1] * x[2])
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(h * u, v) * robin
        L = ufl.inner(4, v) * ufl.dx + ufl.inner(h * g, v) * robin
        return a, L + ufl.inner(ufl.dot(ufl.grad(g), n), v) * (robin + symts.ds(V, ["x0+", "x1-"]))

    options = {"degree": 2, "assembly": assembly, "jit_options": {"cache_dir": folder}}
    problem = symts.LinearProblem(forms, GRID, bcs=Dirichlet(exact, ["x0-", "x2+"]), **options)
    assert problem.solve().error(exact) < 1e-9
    assert problem.reaction(["x0-", "x2+"]) == pytest.approx(-6 - 24)
    assert any(folder.iterdir()) == (assembly == "dolfinx")


def test_named_faces_beside_the_users_own_tags_and_geometry():
    def forms(V, is_named=True):
        _, v, x = symbols(V)
        facets = mesh.locate_entities_boundary(V.mesh, 2, lambda x: x[0] < 1e-9)
        own = ufl.Measure("ds", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 2, facets, 1))(1)
        weight = 1 if is_named else ufl.conditional(ufl.real(x[1]) > 2 - 1e-9, 1, 0)
        top = ufl.inner(weight * ufl.CellDiameter(V.mesh), v) * (
            symts.ds(V, "x1+") if is_named else ufl.ds
        )
        return operator(V, potential=1.0), ufl.inner(1, v) * own + top

    named, plain = (
        symts.LinearProblem(
            lambda V, e=each: forms(V, e), GRID, bcs=None, method="standard"
        ).solve()
        for each in (True, False)
    )
    assert distance(named, plain) < 1e-9


@pytest.mark.parametrize(
    ("faces", "symmetry"),
    [
        (["x0+", "x1+", "x2+"], ((0, 1, 2),)),
        ("x2+", ((0, 1), (2,))),
        (["x0+", "x1-"], ((0,), (1,), (2,))),
    ],
)
def test_symmetry_is_found(faces, symmetry):
    def forms(V):
        u, v, _ = symbols(V)
        return operator(V, potential=1.0) + ufl.inner(u, v) * symts.ds(V, faces), poisson()(V)[1]

    for options in {"forms": forms, "bcs": None}, {"forms": poisson(), "bcs": Dirichlet(0, faces)}:
        auto, plain = (
            symts.LinearProblem(grid=CUBE, method=m, **options) for m in ("auto", "two-scale")
        )
        assert (u := auto.solve()).report.symmetry == symmetry
        assert distance(u, plain.solve()) < 1e-9
    for face in np.atleast_1d(faces).tolist():
        assert auto.reaction(face) == pytest.approx(plain.reaction(face))
    assert auto.reaction(faces) == pytest.approx(-1)


def test_the_later_condition_wins_on_an_edge():
    bcs = [Dirichlet(1.0), Dirichlet(2.0, "x0-")]
    assert symts.LinearProblem(poisson(), GRID, bcs=bcs).solve()([0, 0, 1]) == pytest.approx(2)
    assert symts.LinearProblem(poisson(), GRID, bcs=bcs[::-1]).solve()([0, 0, 1]) == pytest.approx(
        1
    )


def elasticity(V, u=None):
    w, v, _ = symbols(V)
    strain = ufl.sym(ufl.grad(w if u is None else u))
    stress = 1.6e11 * strain + 1.2e11 * ufl.tr(strain) * ufl.Identity(3)
    weight = ufl.inner(ufl.as_vector([0, 0, -7.7e4]), v) * ufl.dx
    return ufl.inner(stress, ufl.grad(v)) * ufl.dx, weight


def test_the_support_of_a_beam_carries_its_loads():
    def forms(V, u=None):
        a, L = elasticity(V, u)
        L += ufl.inner(2e5, ufl.TestFunction(V)[1]) * symts.ds(V, "x0+")
        return (a, L) if u is None else a - L

    grid = symts.TwoScaleGrid((4, 1, 1), (8, 2, 2), box=(0, (2, 0.1, 0.1)))
    for kind in symts.LinearProblem, symts.NonlinearProblem:
        problem = kind(forms, grid, bcs=Dirichlet(0, "x0-"), shape=(3,), degree=2)
        assert problem.reaction("x0-") == pytest.approx([0, -2e3, 1540], abs=1e-3)


def test_rollers_and_a_pulled_face_with_mirrored_components():
    bcs = [
        Dirichlet(value, f"x{k}{side}", k)
        for k in range(3)
        for value, side in [(0, "-"), (1e-3, "+")]
    ]
    problem = symts.LinearProblem(
        lambda V: (elasticity(V)[0], ufl.ZeroBaseForm((ufl.TestFunction(V),))),
        CUBE,
        bcs=bcs,
        shape=(3,),
    )
    assert problem.solve().report.method == "symmetrized"
    for k in range(3):
        assert problem.reaction(f"x{k}+") == pytest.approx(5.2e8 * np.eye(3)[k], abs=1)


@pytest.mark.parametrize("grid", [CUBE, symts.SparseGrid(2, 2)])
@pytest.mark.parametrize("is_named", [True, False])
def test_the_effective_conductivity_of_a_laminate(is_named, grid):
    forms = poisson(0.0, diffusion=lambda x: np.where(x[0] < 0.5, 400, 0.04))
    bcs = [Dirichlet(273, "x0-"), Dirichlet(274, "x0+")]
    bcs = bcs if is_named else dirichlet(lambda x: 273 + x[0], unit_boundary(1))
    problem = symts.LinearProblem(forms, grid, bcs=bcs)
    assert problem.reaction("x0+") == pytest.approx(2 / (1 / 400 + 1 / 0.04), rel=1e-6)
    with pytest.raises(ValueError, match="'x1-' has no Dirichlet condition"):
        problem.reaction("x1-")


def test_in_eigenproblems_periodic_boxes_and_time():
    square = symts.TwoScaleGrid(3, 6, dim=2)
    modes = symts.EigenProblem(
        schroedinger(), square, bcs=Dirichlet(0, "x1-"), degree=4, periodic=(True, False)
    )
    assert modes.solve().eigenvalues[0] == pytest.approx(np.pi**2 / 4)

    def heat(V, u, u_t, t):
        v = ufl.TestFunction(V)
        F = (ufl.inner(u_t, v) + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
        return (
            F
            - ufl.inner(2 + 2 * t, v) * symts.ds(V, "x0+")
            + ufl.inner(u, v) * symts.ds(V, "x0+")
            - ufl.inner(1, v) * symts.ds(V, "x0+")
        )

    bcs = Dirichlet(lambda x, t: 2 * t + 0 * x[0], "x0-")
    (u,) = symts.TimeDependentProblem(
        heat, square, initial=lambda x: x[0] ** 2, bcs=bcs, degree=2
    ).solve([0.5])
    assert u.error(lambda x: 1 + x[0] ** 2) < 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bcs": Dirichlet(0, "x3+")}, r"no face 'x3\+'"),
        ({"bcs": Dirichlet(0, ["x0-", "top"])}, "no face 'top'"),
        ({"bcs": Dirichlet((1, 2))}, r"shape \(2,\)"),
        ({"bcs": Dirichlet(lambda x: x, "x1+")}, r"x1\+ must be a number or have the shape"),
        ({"bcs": Dirichlet(0, component=1)}, "component=1"),
        ({"bcs": Dirichlet(np.nan)}, "NaN"),
        ({"bcs": Dirichlet(lambda x, t: t)}, "no time"),
        ({"bcs": Dirichlet(0, "x0-"), "periodic": True}, "'x0-' is periodic"),
        ({"bcs": Dirichlet(lambda x: x[0]), "periodic": (True, False, False)}, "two ends"),
        ({"forms": lambda V: symts.ds(V, "x0-"), "periodic": True}, "'x0-' is periodic"),
    ],
)
def test_bad_conditions(options, message):
    with pytest.raises(ValueError, match=message):
        symts.LinearProblem(**{"forms": poisson(), "grid": GRID} | options).solve()
