# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The Bratu problem
#
# $$-\Delta u = \lambda e^u \quad\text{in } (0, 1)^3, \qquad u = 0 \text{ on the boundary}.$$
#
# `forms(V, u)` returns the residual, and Newton's method runs on each of the two grids.

# +
import argparse
from functools import partial
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import ufl
from dolfinx import default_scalar_type, fem

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None


def forms(strength, V, u):
    v, factor = ufl.TestFunction(V), fem.Constant(V.mesh, default_scalar_type(strength))
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(factor * ufl.exp(u), v)) * ufl.dx


# -

# We follow the lower branch, and start each solve from the one before.

# +
grid = symts.TwoScaleGrid(coarse=10, fine=60)
strengths, peaks, u = [1, 3, 5, 7, 8, 9, 9.5, 9.8], [], None
for strength in strengths:
    problem = symts.NonlinearProblem(partial(forms, strength), grid, initial=u)
    u = problem.solve()
    peaks.append(u([0.5, 0.5, 0.5])[0].real)
    show(f"lambda {strength:4}: maximum {peaks[-1]:.5f}")
show(u.report)

fig, (branch, plane) = plt.subplots(1, 2, figsize=(9.6, 3.8), layout="constrained")
branch.plot(strengths, peaks, "o-")
branch.set(xlabel=r"$\lambda$", ylabel=r"$\max u$")
u.plot(ax=plane)
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "bratu.png", dpi=100)
# -

# Beyond the fold there is no solution, and the solver says so.

try:
    symts.NonlinearProblem(partial(forms, 12), grid, initial=u).solve()
except symts.ConvergenceError as error:
    show(f"lambda 12: {error}")
