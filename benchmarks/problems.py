"""The problems of the benchmarks, in a form that UFL, NumPy and NGSolve can all evaluate."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import ufl

import dolfinx_symts as symts


@dataclass(frozen=True)
class Source:
    """-∇·(κ∇u) + cu = f on the unit cube with zero boundary values. ``data`` returns κ, c, f."""

    name: str
    data: Callable
    target: float
    grading: Callable | None = None
    exact: Callable | None = None
    has_planes: bool = False

    def forms(self, V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        kappa, c, f = self.data(ufl.SpatialCoordinate(V.mesh), ufl)
        a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) + c * ufl.inner(u, v)
        return a * ufl.dx, ufl.inner(f, v) * ufl.dx

    def grid(self, fine, coarse):
        return symts.TwoScaleGrid(coarse, fine, grading=self.grading)

    def error(self, values):
        """The root mean square at `POINTS`: absolute if the solution is known, or else relative."""
        if self.exact:
            return rms(values - self.exact(POINTS, np))
        return stored_error(self.name, values, self.forms, self.grading, 24)


def stored_error(name, values, forms, grading, cells, **options):
    """The relative error against a full grid of degree 8, which is solved once in each run."""
    stored = Path(os.environ["BENCHMARK_FOLDER"]) / f"{name}.npy"
    if not stored.exists():
        grid = symts.TwoScaleGrid(cells, cells, grading=grading)
        u = symts.LinearProblem(forms, grid, degree=8, method="standard", **options).solve()
        np.save(stored, u(POINTS))
    return rms(values - np.load(stored)) / rms(np.load(stored))


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


# One point in each of 24³ boxes, anywhere in it, so that none is special on any grid.
POINTS = (np.indices([24] * 3).reshape(3, -1) + np.random.default_rng(0).random((3, 24**3))) / 24
IN_OCTANT = np.minimum(POINTS, 1 - POINTS)


def bubble(x):
    return math.prod(x[k] * (1 - x[k]) for k in range(3))


def solution_1(x, lib):
    return 2 * bubble(x) * lib.exp(x[0] + x[1] + x[2])


def example_1(x, lib):
    c, u = x[0] * x[1] * x[2] - 1 / lib.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2), solution_1(x, lib)
    return 1.0, c, -lib.div(lib.grad(u)) + c * u


def ripples(x, lib):
    return 4 + sum(lib.sin(16 * math.pi * x[k]) for k in range(3)), 0.0, 64 * bubble(x)


def peak(x, lib):
    return 1.0, 0.0, lib.exp(-200 * sum((x[k] - 0.5) * (x[k] - 0.5) for k in range(3)))


def bump(x, lib):
    return 1 + 1000 * lib.exp(-30 * sum((x[k] - 0.5) * (x[k] - 0.5) for k in range(3))), 0.0, 1.0


def inclusion(x, lib):
    def where_positive(value):
        return ufl.conditional(value > 0, 1, 0) if lib is ufl else lib.IfPos(value, 1, 0)

    inside = math.prod(where_positive((x[k] - 0.25) * (0.75 - x[k])) for k in range(3))
    return 1 + 9999 * inside, 0.0, 1.0


def towards_the_quarters(t):
    """Cluster vertices on both sides of 1/4 and 3/4, where the inclusion has its edges."""
    quarter = np.minimum(np.floor(4 * t), 3)
    s = 4 * t - quarter
    return (quarter + np.where(quarter % 2, s**2.5, 1 - (1 - s) ** 2.5)) / 4


SOURCES = {
    each.name: each
    for each in [
        Source("Example 1", example_1, 5e-9, exact=solution_1),
        Source(
            "Torsion",
            lambda x, lib: (1.0, 0.0, 1.0),
            1e-7,
            symts.boundary_grading(2),
            has_planes=True,
        ),
        Source(
            "Layers",
            lambda x, lib: (1e-4, 1.0, 1 + x[0] * x[1] * x[2]),
            1e-5,
            symts.boundary_grading(3),
        ),
        Source("Bump", bump, 1e-6, symts.boundary_grading(1), has_planes=True),
        Source("Inclusion", inclusion, 1e-4, towards_the_quarters, has_planes=True),
        Source("Ripples", ripples, 1e-3),
        Source("Peak", peak, 1e-6, symts.point_grading(0.5, 2), has_planes=True),
    ]
}


def oscillator(V):
    """The paper's Example 3, on [-5, 5]³. The lowest eigenvalue is 3/2."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = 0.5 * ufl.inner(ufl.grad(u), ufl.grad(v)) + 0.5 * ufl.inner(ufl.dot(x, x) * u, v)
    return a * ufl.dx, ufl.inner(u, v) * ufl.dx


def schroedinger(potential):
    def forms(V):
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(potential(x) * u, v)
        return a * ufl.dx, ufl.inner(u, v) * ufl.dx

    return forms


def boson_potential(x):
    """Particles in a trap, joined by springs of strength 1/2."""
    return (1 + len(x) / 2) / 2 * sum(each**2 for each in x) - sum(x) ** 2 / 4


def boson_energy(dim):
    return 0.5 + (dim - 1) / 2 * math.sqrt(1 + dim / 2)


QUENCH_TIMES, QUENCH_GRADING = (0.005, 0.02, 0.1), symts.boundary_grading(1)


def quench_error(values):
    """The largest error at `QUENCH_TIMES` of a cube that starts at 1, with walls at 0."""
    k = np.pi * np.arange(1, 60, 2)[:, None, None]
    return max(
        rms(u - np.sum(4 / k * np.sin(k * POINTS) * np.exp(-(k**2) * t), axis=0).prod(axis=0))
        for u, t in zip(values, QUENCH_TIMES, strict=True)
    )


_CORNERS = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
# The nuclei, and the LDA energy: NIST's for atoms, and PySCF's in the uncontracted pc-3 basis.
MOLECULES = {
    "Ne": ([(10, (0, 0, 0))], -128.233481),
    "Ar": ([(18, (0, 0, 0))], -525.946195),
    "CH4": ([(6, (0, 0, 0)), *((1, 1.1934 * np.array(each)) for each in _CORNERS)], -40.12189),
}
