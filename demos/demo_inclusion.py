# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A loaded block with a stiff inclusion
#
# A cube of epoxy, 10 cm wide, holds a cube of steel. It stands on rollers and is pressed from above
# with 5 MPa. Everything is in SI units. The demo shows conditions and loads on named faces, and how
# to get reactions, integrals and stresses from the result.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import ufl

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None

SIDE, PRESSURE, POISSON = 0.1, 5e6, 0.3


def stress(V, u):
    x = ufl.SpatialCoordinate(V.mesh)
    distances = [abs(x[k] - SIDE / 2) for k in range(3)]
    is_steel = ufl.max_value(ufl.max_value(*distances[:2]), distances[2]) < SIDE / 4
    young, strain = ufl.conditional(is_steel, 210e9, 3e9), ufl.sym(ufl.grad(u))
    volumetric = POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(3)
    return young / (1 + POISSON) * (strain + volumetric)


def forms(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(stress(V, u), ufl.grad(v)) * ufl.dx
    return a, ufl.inner(-PRESSURE, v[2]) * symts.ds(V, "x2+")


rollers = [symts.Dirichlet(0, f"x{k}-", component=k) for k in range(3)]
grid = symts.TwoScaleGrid(coarse=4, fine=8, box=(0, SIDE))
problem = symts.LinearProblem(forms, grid, bcs=rollers, shape=(3,), degree=3)
u = problem.solve()
show(u.report)
# -

# The floor carries the whole load, and the work of the load is twice the stored energy.

# +
sinking = -u.assemble(lambda V, u: u[2] * symts.ds(V, "x2+")).real / SIDE**2
energy = u.assemble(lambda V, u: ufl.inner(stress(V, u), ufl.grad(u)) / 2 * ufl.dx).real
show(f"reaction of the floor {problem.reaction('x2-')[2].real:.1f} N")
show(f"the top sinks by {1e6 * sinking:.1f} µm, and {energy:.3f} J are stored")
show(f"half of the work is {PRESSURE * SIDE**2 * sinking / 2:.3f} J")


def von_mises_in_mpa(V, u):
    deviator = ufl.dev(stress(V, u))
    return ufl.sqrt(1.5 * ufl.inner(deviator, deviator)) / 1e6


ax = u.field(von_mises_in_mpa).plot(None, SIDE / 2, None)
ax.set_title("von Mises stress (MPa) in the middle plane")
fig = ax.figure
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "inclusion.png", dpi=100)
