# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Poisson's equation
#
# We solve $-\Delta u = x_0 x_1 x_2$ on the unit cube with zero boundary values. The result is
# about as accurate as one on $144^3$ cells, but no solve has more than $144 \times 12 \times 12$.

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


def forms(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(x[0] * x[1] * x[2], v) * ufl.dx


problem = symts.LinearProblem(forms, symts.TwoScaleGrid(coarse=12, fine=144))
u = problem.solve()
# -

# The report shows the symmetry that was found, and the two solves.

show(u.report)
show(f"L2 norm {u.norm():.6e}, estimated error {problem.estimate_error():.1e}")
fig = u.plot(None, None, 0.7).figure
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "minimal.png", dpi=100)
