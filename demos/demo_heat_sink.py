# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A heat sink
#
# A processor gives 20 W to a copper slug in the base of an aluminium heat sink with five fins. The
# air takes 40 W/(m² K) from every surface but the underside. How hot does it get? We name the
# parts, ask for the greatest temperature to 0.05 K, and choose no grid.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None


def block(lower, upper):
    return symts.Block(1e-3 * np.array(lower), 1e-3 * np.array(upper))  # from mm


sink = symts.Body(
    {
        "base": block((0, 0, 0), (40, 40, 4)),
        "fins": [block((x, 0, 4), (x + 2, 40, 24)) for x in np.linspace(0, 38, 5)],
        "slug": block((15, 15, 0), (25, 25, 4)),  # A later part lies over an earlier one.
    }
)


def forms(V):
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    k = symts.piecewise(V, {"base": 200, "fins": 200, "slug": 400})
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a += 40 * ufl.inner(u, v) * symts.ds(V, None, excluding="x2-")
    return a, ufl.inner(2e5, v) * symts.ds(V, "slug:x2-")


problem = symts.LinearProblem(forms, symts.AdaptiveGrid(body=sink), bcs=None)
u = problem.solve(tol=0.05, output=lambda u: u.max())
show(u.report)
# -

# The name of a part also stands for its share of the surface.

# +
by_fins = u.assemble(lambda V, u: 40 * u * symts.ds(V, "fins")).real
show(f"The hottest point is {u.max():.2f} K above the air. The fins give off {by_fins:.1f} W.")

fig = plt.figure(figsize=(10, 3.8), layout="constrained")
parts = sink.plot(fig.add_subplot(1, 2, 1, projection="3d"))
parts.locator_params(nbins=3)
u.plot(None, 0.02, None, ax=fig.add_subplot(1, 2, 2)).set_title("temperature above the air (K)")
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "heat_sink.png", dpi=100)
