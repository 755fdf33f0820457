"""Tags, sub-Functions and special functions as coefficients."""

import basix.ufl
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem, mesh
from helpers import distance, operator, symbols

import dolfinx_symts as symts

GRID = symts.TwoScaleGrid(4, 8, dim=2)
PATHS = pytest.mark.parametrize("assembly", ["auto", "dolfinx"])


def solve(forms, **options):
    return symts.LinearProblem(forms, GRID, method="standard", **options).solve()


@PATHS
@pytest.mark.parametrize(("name", "dim"), [("dx", 2), ("ds", 1)])
def test_each_measure_keeps_its_own_tags(name, dim, assembly):
    def tagged(V, k):
        entities = mesh.locate_entities(V.mesh, dim, lambda x: x[k] < 0.51)
        tags = mesh.meshtags(V.mesh, dim, entities, np.ones_like(entities))
        return ufl.Measure(name, V.mesh, subdomain_data=tags)(1)

    def forms(V, by_tags=True):
        u, v, x = symbols(V)
        a, L = operator(V, potential=1.0), 0
        for k, weight in enumerate([1.0, 10.0]):
            inside = 1 if by_tags else ufl.conditional(ufl.real(x[k]) < 0.5, 1, 0)
            measure = tagged(V, k) if by_tags else ufl.Measure(name, V.mesh)
            a += ufl.inner(inside * (1 + k) * u, v) * measure
            L += ufl.inner(inside * weight, v) * measure
        return a, L

    plain = solve(lambda V: forms(V, False), bcs=None)
    assert distance(solve(forms, bcs=None, assembly=assembly), plain) < 1e-9


def test_parts_of_a_mixed_function():
    def forms(V, interpolated=True):
        u, v, x = symbols(V)
        wind, kappa = ufl.as_vector([1 + x[1], 3 * x[0]]), 1 + x[0]
        if interpolated:
            parts = [
                basix.ufl.element("P", V.mesh.basix_cell(), 2, shape=shape) for shape in [(2,), ()]
            ]
            w = fem.Function(fem.functionspace(V.mesh, basix.ufl.mixed_element(parts)))
            wind, kappa = w.sub(0), w.sub(1)
            wind.interpolate(lambda x: np.array([1 + x[1], 3 * x[0]]))
            kappa.interpolate(lambda x: 1 + x[0])
        a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.dot(wind, ufl.grad(u)), v)
        return a * ufl.dx, ufl.inner(1.0, v) * ufl.dx

    assert distance(solve(forms), solve(lambda V: forms(V, False))) < 1e-9


def test_a_part_of_the_unknown_follows_it():
    def solution(part):
        def forms(V, u):
            v = ufl.TestFunction(V)
            source = ufl.as_vector([20, 10 * part(u) ** 2])
            return (ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(source, v)) * ufl.dx

        return symts.NonlinearProblem(forms, GRID, shape=(2,), method="standard").solve()

    assert distance(solution(lambda u: u.sub(0)), solution(lambda u: u[0])) < 1e-9


@pytest.mark.parametrize(("bessel", "order"), [(ufl.bessel_J, 0.5), (ufl.bessel_I, 1)])
def test_bessel_functions_that_dolfinx_lacks(bessel, order):
    def forms(V):
        u, v, x = symbols(V)
        kappa = 1 + bessel(order, 3 * x[0])
        return ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(1.0, v) * ufl.dx

    assert distance(solve(forms, petsc_options={"pc_type": "lu"}), solve(forms)) < 1e-9
    with pytest.raises(ValueError, match="Bessel"):
        solve(forms, assembly="dolfinx")


def test_highdim_callables_may_change_their_argument_and_take_integers():
    def shifted(x):
        y = x[0]
        y -= 0.25
        return y

    def solution(source):
        grid = symts.TwoScaleGrid(3, 6, dim=4)
        return symts.highdim.LinearProblem(grid, source=source, degree=2).solve()

    assert distance(solution(shifted), solution(lambda x: x[0] - 0.25)) < 1e-10
    hermite = solution(lambda x: scipy.special.eval_hermite(2, x[0]))
    assert distance(hermite, solution(lambda x: 4 * x[0] ** 2 - 2)) < 1e-10
