# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Asking for an accuracy
#
# A board of 10 cm by 6 cm is held at the ambient temperature along its left edge, and cooled by
# air. Its right part has a copper layer, and a chip of 1 mm heats it. We ask for five digits and
# choose no grid. The picture shows the vertices that the solver has placed: at the change of
# material, and ever closer towards the chip.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None

POWER, RADIUS, COOLING = 0.5, 1e-3, 20.0  # W, m, W/(m² K)


def forms(V):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    conductance = ufl.conditional(x[0] < 0.043, 0.005, 0.03)  # W/K, for the whole thickness
    squared_distance = (x[0] - 0.07) ** 2 + (x[1] - 0.022) ** 2
    heating = POWER / (np.pi * RADIUS**2) * ufl.exp(-squared_distance / RADIUS**2)
    a = conductance * ufl.inner(ufl.grad(u), ufl.grad(v)) + COOLING * ufl.inner(u, v)
    return a * ufl.dx, ufl.inner(heating, v) * ufl.dx


board = symts.AdaptiveGrid(box=((0, 0), (0.1, 0.06)))
problem = symts.LinearProblem(forms, board, bcs=symts.Dirichlet(0, "x0-"))
u = problem.solve(rtol=1e-5)
show(u.report)
# -

# The heat of the chip leaves through the air and through the edge.

# +
to_air, to_edge = COOLING * u.integral().real, -problem.reaction("x0-").real
show(f"degree {u.degree}; the chip is {u([0.07, 0.022]).real.item():.2f} K warmer than the air")
show(f"{to_air:.4f} W to the air and {to_edge:.4f} W to the edge make {to_air + to_edge:.4f} W")

ax = u.plot(None, None)
sides = zip(u.grid.grading, u.grid.coarse, u.grid.box[1], [ax.axvline, ax.axhline], strict=True)
for grading, cells, side, draw_line in sides:
    for vertex in side * grading(np.linspace(0, 1, cells + 1)):
        draw_line(vertex, color="white", linewidth=0.5)
ax.set_title("temperature (K), and the coarse vertices")
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(options.output / "adaptive.png", dpi=100)
