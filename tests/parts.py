"""Bodies and forms that the tests of bodies share."""

import numpy as np
import ufl
from helpers import symbols

import dolfinx_symts as symts
from dolfinx_symts import Ball, Block, Body, Cylinder

L_SHAPE = Body({"room": Block((-1, -1), (1, 1))}, holes={"yard": Block((0, 0), (1, 1))})
BRACKET = Body(
    {"foot": Block((0, 0, 0), (3, 1, 1)), "post": Block((0, 0, 1), (1, 1, 2.5))},
    holes={"slot": Block((1.5, 0.25, -1), (2.5, 0.75, 2))},
)
PLATE = Body({"plate": Block((-4, -1), (4, 1))}, holes={"bore": Ball((0, 0), 0.5)})
VIA = Body(
    {"slab": Block((0, 0, 0), (3, 2, 1)), "via": Cylinder((0.8, 0.7, 0.5), 0.3, 1)},
    holes={"pore": Ball((2.1, 1.2, 0.5), 0.3)},
)
ACROSS = [symts.Dirichlet(0, "x0-"), symts.Dirichlet(1, "x0+")]


def cell(radius=0.35):
    return Body({"matrix": Block((0, 0, 0), (1, 1, 1)), "ball": Ball((0.5, 0.5, 0.5), radius)})


def polar(x):
    return x[0] * np.cos(x[1]), x[0] * np.sin(x[1])


def conduction(values=None, load=0.0):
    def forms(V):
        u, v, _ = symbols(V)
        kappa = 1.0 if values is None else symts.piecewise(V, values)
        return kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(load, v) * ufl.dx(
            V.mesh
        )

    return forms


def membrane(V):
    u, v, _ = symbols(V)
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx


def stress(u, lam=1.5, mu=1.0):
    strain = ufl.sym(ufl.grad(u))
    return 2 * mu * strain + lam * ufl.tr(strain) * ufl.Identity(len(u))


def solve(forms, body, rtol=1e-6, output=None, **options):
    problem = symts.LinearProblem(forms, symts.AdaptiveGrid(body=body), **options)
    return problem.solve(rtol=rtol, output=output)


def measure(u, of):
    return u.assemble(lambda V, u: 1 * of(V)).real
