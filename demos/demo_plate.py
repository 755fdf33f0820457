# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The stress at a hole
#
# A steel strip of 80 mm by 20 mm has a hole of 10 mm, and is pulled with 1 MPa at its ends. We ask
# for the greatest stress to four digits. Nothing holds the strip, so it has the rigid motions as
# its null space.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import ufl

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None


YOUNG = 210e9  # Pa
POISSON = 0.3
TRACTION = 1e6  # Pa

strip = symts.Body(
    {"steel": symts.Block((-0.04, -0.01), (0.04, 0.01))}, holes={"hole": symts.Ball((0, 0), 0.005)}
)


def stress(u):
    strain = ufl.sym(ufl.grad(u))
    lateral = POISSON / (1 - POISSON) * ufl.tr(strain) * ufl.Identity(2)  # in plane stress
    return YOUNG / (1 + POISSON) * (strain + lateral)


def forms(V):
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    pull = TRACTION * ufl.FacetNormal(V.mesh)
    a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
    return a, ufl.inner(pull, v) * symts.ds(V, ["x0-", "x0+"])


def tension(u):
    return u.field(lambda V, u: stress(u)[0, 0] / 1e6)


grid = symts.AdaptiveGrid(body=strip)
problem = symts.LinearProblem(forms, grid, shape=(2,), bcs=None, nullspace="rigid")
u = problem.solve(rtol=1e-4, output=lambda u: tension(u).max())
show(u.report)
show(f"The greatest stress is {tension(u).max():.3f} MPa.")

fig, ax = plt.subplots(figsize=(9, 2.6), layout="constrained")
tension(u).plot(ax=ax).set_title("tensile stress (MPa)")
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "plate.png", dpi=100)
