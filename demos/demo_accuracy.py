# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Accuracy on demand
#
# For a smooth solution a higher degree is worth orders of magnitude for the same work, and at
# degree 1 postprocessing gains an order in the gradient for next to nothing.

# +
import argparse
import math
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--full", action="store_true", help="run the large cases too")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None


def exact(x, lib=np):
    return math.prod(x[k] * (1 - x[k]) for k in range(3)) * 2 * lib.exp(x[0] + x[1] + x[2])


def forms(V):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    f = -ufl.div(ufl.grad(exact(x, ufl)))
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx


def problem(fine, coarse, degree):
    return symts.LinearProblem(forms, symts.TwoScaleGrid(coarse, fine), degree=degree)


reference = problem(8, 8, 8).solve()  # errors against it need no pass over the fine grid
grids = {
    1: [(64, 8), (256, 16)] + [(1024, 32)] * options.full,
    2: [(16, 4), (64, 8)] + [(256, 16)] * options.full,
    3: [(8, 2), (16, 4)] + [(64, 8)] * options.full,
    4: [(4, 2), (8, 4), (16, 4)],
}
curves = {}


def record(name, u):
    errors = u.error(reference), u.error(reference, "H1-seminorm")
    curves.setdefault(name, []).append((sum(each.unknowns for each in u.report.solves), *errors))
    cells, seconds = f"{u.grid.fine[0]}/{u.grid.coarse[0]}", u.report.times["total"]
    show(f"{name:32} {cells:>7} {seconds:7.3f} s  L2 {errors[0]:.2e}  H1 {errors[1]:.2e}")


for degree, rows in grids.items():
    for row in rows:
        u = problem(*row, degree).solve()
        record(f"degree {degree}", u)
        for when in ("after", "before") if degree == 1 else ():
            record(f"degree 1, postprocessed {when}", u.postprocess(when))

fig, axes = plt.subplots(1, 2, figsize=(9.6, 3.8), layout="constrained")
for name, points in curves.items():
    unknowns, *errors = zip(*points, strict=True)
    for ax, values, norm in zip(axes, errors, ("L2", "H1"), strict=True):
        ax.loglog(unknowns, values, "o--" if "post" in name else "o-", label=name)
        ax.set(xlabel="unknowns of both solves", ylabel=f"{norm} error")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "accuracy.png", dpi=100)
# -

# Or name the accuracy, and let the error estimate choose the grid.

u = problem(8, 4, 2).solve(tol=1e-6)
show(u.report)
show(f"true L2 error {u.error(reference):.2e}")
