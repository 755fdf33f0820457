"""The time-dependent races: our defaults, against a plain loop with one factorisation."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import plain
import scipy.integrate
import ufl
from dolfinx import fem, mesh

import dolfinx_symts as symts

KAPPA, THETA, SIGMA, RHO, RATE, STRIKE = 1.5, 0.04, 0.3, -0.9, 0.025, 100.0
POWER, RADIUS, SPEED, CONDUCTIVITY, CAPACITY = 50.0, 1e-4, 0.5, 20.0, 4e6
PLATE, BEAM = np.array([2e-3, 5e-4, 4e-4]), np.array([8, 0.1, 0.2])


@dataclass(frozen=True)
class Race:
    """``parts(V, t, top)`` returns the matrices of u, u_t and perhaps u_tt, and the load."""

    parts: Callable
    corner: tuple
    grading: tuple
    end: float
    points: np.ndarray
    exact: Callable
    held: str | None = None
    initial: Callable = lambda x: 0 * x[0]
    shape: tuple = ()

    def error(self, values):
        return float(np.abs(values - (exact := self.exact())).max() / np.abs(exact).max())


def heston(V, t, top):
    u, w, (s, v) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    A = v / 2 * ufl.as_matrix([[s * s, RHO * SIGMA * s], [RHO * SIGMA * s, SIGMA**2]])
    drift = ufl.div(A) - ufl.as_vector([RATE * s, KAPPA * (THETA - v)])
    a = ufl.inner(A * ufl.grad(u), ufl.grad(w)) + ufl.inner(
        ufl.dot(drift, ufl.grad(u)) + RATE * u, w
    )
    return [a * ufl.dx, ufl.inner(u, w) * ufl.dx], None


def towards_the_strike(t):
    slope = np.sinh(4 * np.abs(2 * t - 1)) / np.sinh(4)
    return 0.25 + np.where(t < 0.5, -0.25, 0.75) * slope


PRICES = np.array([[90.0, 100, 110, 100], [0.04, 0.04, 0.04, 0.09]])


def put_prices():
    """Lewis's Fourier integral."""

    def integrand(k):
        z, (s, v) = k - 0.5j, PRICES
        b = KAPPA - 1j * RHO * SIGMA * z
        d = np.sqrt(b * b + SIGMA**2 * (z * z + 1j * z))
        g = (b - d) / (b + d)
        fading = 1 - g * np.exp(-d)
        exponent = KAPPA * THETA * (b - d - 2 * np.log(fading / (1 - g)))
        exponent = (exponent + v * (b - d) * (1 - np.exp(-d)) / fading) / SIGMA**2
        return np.exp(1j * k * (np.log(s / STRIKE) + RATE) + exponent).real / (k * k + 0.25)

    integral = scipy.integrate.quad_vec(integrand, 0, 500)[0]
    return STRIKE * np.exp(-RATE) - np.sqrt(PRICES[0] * STRIKE * np.exp(-RATE)) * integral / np.pi


def laser(V, t, top):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    squares = (x[0] - PLATE[0] / 4 - SPEED * t) ** 2 + (x[1] - PLATE[1] / 2) ** 2
    flux = 2 * POWER / (math.pi * RADIUS**2) * ufl.exp(-2 * squares / RADIUS**2)
    stiffness = CONDUCTIVITY * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return [stiffness, CAPACITY * ufl.inner(u, v) * ufl.dx], ufl.inner(flux, v) * top(V)


TRACK = np.array([np.linspace(0.6e-3, 1.6e-3, 11), np.full(11, 2.5e-4), np.full(11, 3.8e-4)])


def track_temperatures():
    """The Green's function of a half space, with the images in the two nearest walls."""

    def integrand(root):  # the root of the age, which takes the singularity away
        spread, (x, _, z) = 4 * CONDUCTIVITY / CAPACITY * root**2, TRACK
        width = spread + RADIUS**2 / 2
        along = np.exp(-((x - PLATE[0] / 4 - SPEED * (2e-3 - root**2)) ** 2) / width)
        across = (1 + 2 * np.exp(-(PLATE[1] ** 2) / width)) / (np.pi * width)
        down = 2 * np.exp(-((PLATE[2] - z) ** 2) / spread) / np.sqrt(np.pi * spread)
        return 2 * root * POWER / CAPACITY * along * across * down

    return scipy.integrate.quad_vec(integrand, 1e-9, math.sqrt(2e-3))[0]


def beam(V, t, top):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u))
    stress = 161538 * strain + 121154 * ufl.tr(strain) * ufl.Identity(3)
    stiffness, load = ufl.inner(stress, ufl.grad(v)) * ufl.dx, 5 * t * ufl.as_vector([0, 1, 1.5])
    mass = 7.8e-3 * ufl.inner(u, v) * ufl.dx
    return [stiffness, 1e-4 * stiffness, mass], ufl.inner(load, v) * ufl.dx


def tip_displacement():
    """That of 32,000 Newmark steps on the same grid, which are taken once in each run."""
    stored = Path(os.environ["BENCHMARK_FOLDER"]) / "beam.npy"
    if not stored.exists():
        np.save(stored, plain.evaluate(loop("Beam", (8, 2, 2), 2, 32_000)[0](), BEAM[:, None]))
    return np.load(stored)


RACES = {
    "Heston": Race(
        heston,
        (400, 1),
        (towards_the_strike, symts.boundary_grading(2.5, "low")),
        1.0,
        PRICES,
        put_prices,
        "x0+",
        lambda x: np.maximum(STRIKE - x[0], 0),
    ),
    "Laser": Race(
        laser,
        PLATE,
        (None, symts.point_grading(0.5, 1), symts.boundary_grading(2, "high")),
        2e-3,
        TRACK,
        track_temperatures,
    ),
    "Beam": Race(
        beam, BEAM, (None,) * 3, 0.5, BEAM[:, None], tip_displacement, "x0-", lambda x: 0 * x, (3,)
    ),
}


def held(race, V):
    at = race.corner[0] * (race.held == "x0+")
    nodes = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], at) & bool(race.held))
    return [fem.dirichletbc(np.zeros(race.shape, PETSc.ScalarType), nodes, V)]


def ours(name, grid, degree, rtol):
    race, (fine, coarse) = RACES[name], grid

    def forms(V, *arguments):
        *states, t = arguments
        matrices, load = race.parts(V, t, lambda V: symts.ds(V, "x2+"))
        F = sum(ufl.action(each, u) for each, u in zip(matrices, states, strict=True))
        return F - load if load else F

    def work():
        return symts.TimeDependentProblem(
            forms,
            symts.TwoScaleGrid(coarse, fine, box=(0, race.corner), grading=race.grading),
            initial=race.initial,
            initial_rate=race.initial if race.shape else None,
            bcs=race.held and symts.Dirichlet(0, race.held),
            degree=degree,
            shape=race.shape,
            petsc_options={"ts_rtol": rtol},
        ).solve([race.end])[0]

    return work, lambda u: race.error(u(race.points).squeeze())


def top_facets(V):
    facets = mesh.locate_entities_boundary(V.mesh, 2, lambda x: x[2] > 0.999999 * PLATE[2])
    return ufl.Measure("ds", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 2, facets, 1))(1)


def loop(name, grid, degree, steps):
    """Crank-Nicolson after four half steps of Euler, or Newmark. Both keep one factorisation."""
    race = RACES[name]

    def work():
        create = mesh.create_unit_square if len(grid) == 2 else mesh.create_unit_cube
        cell = mesh.CellType.quadrilateral if len(grid) == 2 else mesh.CellType.hexahedron
        domain = create(MPI.COMM_WORLD, *grid, cell)
        for x, grading, side in zip(domain.geometry.x.T, race.grading, race.corner, strict=False):
            x[:] = side * (grading(x) if grading else x)
        V, t = (
            fem.functionspace(domain, ("P", degree, race.shape or None)),
            fem.Constant(domain, 0.0),
        )
        (forms, load), bcs, dt = race.parts(V, t, top_facets), held(race, V), race.end / steps
        matrices = [dolfinx.fem.petsc.assemble_matrix(plain.compiled(a, V), bcs) for a in forms]
        for each in matrices:
            each.assemble()
        A, load = matrices[0].copy(), load and plain.compiled(load, V)
        for order, each in enumerate(matrices[1:], 1):
            A.axpy((2 / dt) ** order, each, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        factors = PETSc.PC().create(domain.comm)
        factors.setOperators(A)
        factors.setType("lu" if name == "Heston" else "cholesky")
        factors.setFactorSolverType("mumps" if name == "Laser" else "petsc")
        factors.setFactorOrdering(None if name == "Laser" else "nd")
        u = fem.Function(V)
        u.interpolate(race.initial)
        x, (b, w, v) = u.x.petsc_vec, (A.createVecLeft() for _ in range(3))
        smoothing = 0 if name != "Heston" else 4
        for step in range(steps + smoothing // 2):
            t.value = dt * (step + 0.5)
            b.array[:] = fem.assemble_vector(load).array if load else 0
            matrices[1].multAdd(2 / dt * x, b, b)
            if race.shape:
                matrices[2].multAdd(4 / dt**2 * x + 2 / dt * v, b, b)
            bcs[0].set(b.array)
            factors.apply(b, w)  # the solution at the middle of the step
            v.axpby(4 / dt, -1, w - x)
            x.axpby(*((1, 0) if step < smoothing else (2, -1)), w)
        return u

    def error(u):
        points = np.pad(race.points, [(0, 3 - len(grid)), (0, 0)])
        return race.error(plain.evaluate(u, points))

    return work, error
