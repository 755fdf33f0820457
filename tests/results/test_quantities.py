"""Integrals and fields of results."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import assemble, field, poisson, random_points, schroedinger
from vtk_readers import probe, read

import dolfinx_symts as symts
from dolfinx_symts._fenics import quantities


def exact(x, lib=np):
    return lib.sin(np.pi * x[0]) * lib.sin(np.pi * x[1])


def solution(grid, degree=2):
    return symts.LinearProblem(
        poisson(lambda x: 2 * np.pi**2 * exact(x)), grid, degree=degree
    ).solve()


def tagged(V, name, dim):
    locate = mesh.locate_entities_boundary if name == "ds" else mesh.locate_entities
    entities = locate(V.mesh, dim, lambda x: x[0] < 0.51)
    return ufl.Measure(name, V.mesh, subdomain_data=mesh.meshtags(V.mesh, dim, entities, 1))(1)


def x_of(V):
    return ufl.SpatialCoordinate(V.mesh)


INTEGRALS = {
    "linear": lambda V, u: ufl.exp(x_of(V)[0] - x_of(V)[1]) * u * ufl.dx(degree=9),
    "energy": lambda V, u: (1 + x_of(V)[1]) * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx,
    "quartic": lambda V, u: u**4 * ufl.dx,
    "a weight that does not separate": lambda V, u: (
        ufl.sin(x_of(V)[0] * x_of(V)[1]) * u * ufl.dx(degree=9)
    ),
    "faces": lambda V, u: (
        ufl.dot(ufl.grad(u), ufl.FacetNormal(V.mesh)) * symts.ds(V, ["x0-", "x1+"])
    ),
    "volume": lambda V, u: 3 * ufl.dx(V.mesh),
    "tagged cells": lambda V, u: u * u.dx(0) * tagged(V, "dx", 2) + u.dx(0) * symts.ds(V, "x0+"),
    "tagged facets": lambda V, u: u.dx(1) ** 2 * tagged(V, "ds", 1),
    "a Function": lambda V, u: field(V, lambda x: 1 + x[1], ("DG", 0)) * u * ufl.dx,
    "second derivatives": lambda V, u: u.dx(0).dx(0) ** 2 * ufl.dx,
}


@pytest.mark.parametrize("name", INTEGRALS)
def test_against_dolfinx_on_the_fine_mesh(name, monkeypatch):
    u = solution(symts.TwoScaleGrid(4, 12, dim=2))
    fine = u.to_function()
    expected = assemble(INTEGRALS[name](fine.function_space, fine))
    assert u.assemble(INTEGRALS[name]) == pytest.approx(expected, rel=1e-10)
    monkeypatch.setattr(quantities, "_BLOCK_NODES", 120)
    assert u.assemble(INTEGRALS[name]) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("grid", "degree"),
    [
        (symts.TwoScaleGrid(5, 13, dim=2), 1),
        (symts.TwoScaleGrid(4, 12, dim=2), 6),
        (symts.SparseGrid(2, 3, dim=2), 2),
    ],
)
def test_an_error_keeps_its_digits(grid, degree):
    u = solution(grid, degree)
    found = u.assemble(lambda V, u: (u - exact(x_of(V), ufl)) ** 2 * ufl.dx)
    assert found == pytest.approx(u.error(exact) ** 2, rel=1e-4, abs=0)


def test_eigenfunctions_and_loaded_results(folder):
    result = symts.EigenProblem(schroedinger(), symts.SparseGrid(2, 2), degree=3).solve()
    result.save(folder / "modes")
    (u,) = symts.load(folder / "modes").eigenfunctions
    energy = u.assemble(lambda V, u: ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx)
    assert energy == pytest.approx(3 * np.pi**2, rel=1e-6)
    x = random_points(u.grid)
    assert np.allclose(u.field(lambda V, u: ufl.grad(u))(x), u.gradient(x), atol=1e-7)


def test_a_stress_at_points_on_slices_and_in_files(folder):
    gradient, grid = np.arange(9.0).reshape(3, 3), symts.TwoScaleGrid(2, 4)

    def forms(V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.ZeroBaseForm((v,))

    u = symts.LinearProblem(
        forms, grid, shape=(3,), bcs=symts.Dirichlet(lambda x: gradient @ x)
    ).solve()
    stress, x = u.field(lambda V, u: (1 + x_of(V)[0]) * ufl.grad(u)), random_points(grid, 5)
    assert np.allclose(stress(x), gradient[..., None] * (1 + x[0]))
    assert stress.sample(None, 0.5, [0.1, 0.2]).shape == (3, 3, 5, 2)
    assert stress.plot(None, None, 0.5).get_title() == "x[2] = 0.5"
    stress.write(folder / "stress.vtr")
    assert np.allclose(
        probe(read(folder / "stress.vtr"), "field", x), stress(x).real.reshape(9, -1)
    )
    trace = u.field(lambda V, u: ufl.div(u))
    trace.write(folder / "trace.pvd")
    assert np.allclose(trace(x), 12)


@pytest.mark.parametrize(
    "kappa",
    [
        lambda V: ufl.conditional(ufl.real(x_of(V)[0]) < 1 / 3, 1e3, 1),
        lambda V: field(V, lambda x: np.where(x[0] < 1 / 3, 1e3, 1), ("DG", 0)),
    ],
)
def test_a_flux_is_continuous_on_an_interface(kappa):
    def forms(V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return ufl.inner(kappa(V) * ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.ZeroBaseForm((v,))

    bcs = [symts.Dirichlet(0, "x0-"), symts.Dirichlet(1, "x0+")]
    u = symts.LinearProblem(forms, symts.TwoScaleGrid(3, 9, dim=2), bcs=bcs).solve()
    flux = u.field(lambda V, u: kappa(V) * u.dx(0)).sample(None, None)
    assert np.allclose(flux, 3 / 2.001, rtol=1e-7)


def test_a_field_that_only_dolfinx_can_evaluate():
    u, x = (
        solution(symts.TwoScaleGrid(4, 8, dim=2), 5),
        random_points(symts.TwoScaleGrid(1, 1, dim=2)),
    )
    assert np.allclose(
        u.field(lambda V, u: ufl.div(ufl.grad(u)))(x), -2 * np.pi**2 * exact(x), atol=1e-2
    )


def test_bad_integrals():
    u = solution(symts.TwoScaleGrid(2, 4, dim=2))
    for error, message, integral in [
        (
            ValueError,
            "test or a trial function",
            lambda V, u: ufl.inner(u, ufl.TestFunction(V)) * ufl.dx,
        ),
        (ValueError, "no face 'x2-'", lambda V, u: u * symts.ds(V, "x2-")),
        (ValueError, "NaN", lambda V, u: u / (u - u) * ufl.dx),
        (TypeError, "ufl.dx", lambda V, u: u),
    ]:
        with pytest.raises(error, match=message):
            u.assemble(integral)
