"""A package of five layers, with eight sources on its underside and a heat sink on top."""

import functools

import numpy as np
import ufl

import dolfinx_symts as symts

TOPS = np.cumsum([0.5e-3, 50e-6, 1.5e-3, 100e-6, 3e-3])
CONDUCTIVITIES = [130, 4, 390, 3, 200]
BOX = (0, (0.02, 0.02, TOPS[-1]))
HOTTEST = 47.844  # from the cosine series with the layers' transfer matrices, in 3000² terms

# The lower corner and the sides in mm, and the power in W.
SOURCES = [
    (2.1, 3, 2, 2, 8),
    (5.3, 3.4, 2, 2, 8),
    (9, 2.5, 3, 1.5, 10),
    (14.2, 4.1, 1, 1, 4),
    (3.3, 11, 4, 3, 12),
    (10.4, 9.3, 0.5, 0.5, 2),
    (13.1, 12.7, 2.5, 2.5, 9),
    (8.2, 15.6, 1.5, 3, 5),
]


def forms(V):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    kappa = CONDUCTIVITIES[-1]
    for top, layer in reversed(list(zip(TOPS[:-1], CONDUCTIVITIES, strict=False))):
        kappa = ufl.conditional(x[2] < top, layer, kappa)
    flux = 0
    for left, front, width, depth, power in SOURCES:
        bounds = [x[0] > left / 1e3, x[0] < (left + width) / 1e3]
        bounds += [x[1] > front / 1e3, x[1] < (front + depth) / 1e3]
        flux += ufl.conditional(functools.reduce(ufl.And, bounds), 1e6 * power / width / depth, 0)
    a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 8000 * u * v * symts.ds(V, "x2+")
    return a, flux * v * symts.ds(V, "x2-")


def untuned(for_hottest):
    goal = {"tol": 0.05, "output": lambda u: u.max()} if for_hottest else {"rtol": 1e-3}
    problem = symts.LinearProblem(forms, symts.AdaptiveGrid(box=BOX), bcs=None)
    return lambda: problem.solve(**goal), lambda u: abs(u.max() - HOTTEST)
