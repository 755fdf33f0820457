"""Bodies with nothing tuned. Each job is a body, a tolerance and one number that is asked for."""

import numpy as np
import ufl

import dolfinx_symts as symts
from dolfinx_symts import Ball, Block, Body, Cylinder

# The first is from Trefethen and Betcke. The others agree with NGSolve on fine grids.
VALUES = {
    "l_shape": 9.6397238440,
    "heat_sink": 52.79,
    "spheres": 1.468381797,
    "stiffness": 4.709561,
    "via": 0.7017003,
    "plate": 4.34760,
}
CELL = Body({"matrix": Block((0, 0, 0), (1, 1, 1)), "ball": Ball((0.5, 0.5, 0.5), 0.35)})
ACROSS = [symts.Dirichlet(0, "x0-"), symts.Dirichlet(1, "x0+")]
PLANE_STRESS = 2 * 0.3 / (1 - 0.3)


def untuned(name):
    return globals()[name], lambda found: abs(found / VALUES[name] - 1)


def answer(forms, body, output, goal, **options):
    problem = symts.LinearProblem(forms, symts.AdaptiveGrid(body=body), **options)
    return output(problem.solve(output=output, **goal))


def stress(u, lam):
    strain = ufl.sym(ufl.grad(u))
    return 2 * strain + lam * ufl.tr(strain) * ufl.Identity(len(u))


def unloaded(factors, flux=ufl.grad):
    def forms(V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return symts.piecewise(V, factors) * ufl.inner(flux(u), ufl.grad(v)) * ufl.dx, ufl.Form([])

    return forms


def flow(u):
    return u.reaction("x0+")


def l_shape():
    def forms(V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx

    room = Body({"room": Block((-1, -1), (1, 1))}, holes={"yard": Block((0, 0), (1, 1))})
    problem = symts.EigenProblem(forms, symts.AdaptiveGrid(body=room))
    return problem.solve(5, rtol=1e-6).eigenvalues[0]


def heat_sink():
    def forms(V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a, _ = unloaded({"base": 200, "fins": 200, "slug": 400})(V)
        a += 40 * u * v * symts.ds(V, None, excluding="x2-")
        return a, 2e5 * v * symts.ds(V, "slug:x2-")

    parts = {
        "base": Block((0, 0, 0), (0.04, 0.04, 0.004)),
        "fins": [Block((x, 0, 0.004), (x + 0.002, 0.04, 0.024)) for x in np.linspace(0, 0.038, 5)],
        "slug": Block((0.015, 0.015, 0), (0.025, 0.025, 0.004)),
    }
    return answer(forms, Body(parts), lambda u: u.max(), {"tol": 0.05}, bcs=None)


def spheres():
    return answer(unloaded({"matrix": 1, "ball": 10}), CELL, flow, {"rtol": 1e-8}, bcs=ACROSS)


def stiffness():
    forms = unloaded({"matrix": 1, "ball": 10}, lambda u: stress(u, 1.5))
    rollers = [symts.Dirichlet(0, [f"x{k}-", f"x{k}+"], k) for k in range(3)]
    bcs = [*rollers, symts.Dirichlet(1, "x0+", 0)]
    return answer(forms, CELL, lambda u: flow(u)[0], {"rtol": 1e-6}, bcs=bcs, shape=(3,))


def via():
    body = Body(
        {"slab": Block((0, 0, 0), (3, 2, 1)), "via": Cylinder((0.8, 0.7, 0.5), 0.3, 1)},
        holes={"pore": Ball((2.1, 1.2, 0.5), 0.3)},
    )
    return answer(unloaded({"slab": 1, "via": 20}), body, flow, {"rtol": 1e-6}, bcs=ACROSS)


def plate():
    def forms(V):
        a, _ = unloaded({"plate": 1}, lambda u: stress(u, PLANE_STRESS))(V)
        traction = ufl.inner(ufl.FacetNormal(V.mesh), ufl.TestFunction(V))
        return a, traction * symts.ds(V, ["x0-", "x0+"])

    def greatest(u):
        return u.field(lambda V, u: stress(u, PLANE_STRESS)[0, 0]).max()

    body = Body({"plate": Block((-4, -1), (4, 1))}, holes={"bore": Ball((0, 0), 0.5)})
    return answer(forms, body, greatest, {"rtol": 1e-4}, bcs=None, nullspace="rigid", shape=(2,))
