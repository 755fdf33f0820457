# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A quenched cube
#
# A cube at temperature 1 is dropped into a bath at 0, and $u_t = \Delta u$. The data jump at the
# walls, so the grid is graded towards them. The exact solution is a product of three series.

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


def heat(V, u, u_t, t):
    v = ufl.TestFunction(V)
    return (ufl.inner(u_t, v) + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx


def exact(x, t):
    k = np.pi * np.arange(1, 200, 2)[:, None]
    return np.prod([np.sum(4 / k * np.sin(k * each) * np.exp(-(k**2) * t), 0) for each in x], 0)


grid = symts.TwoScaleGrid(coarse=4, fine=8, grading=symts.boundary_grading(1))
problem = symts.TimeDependentProblem(heat, grid, initial=lambda x: np.ones_like(x[0]), degree=6)
series = problem.solve([0.002, 0.01, 0.03, 0.08])
show(series.report)
# -

# The pictures show the middle plane. `series.write("quench.vtr")` would do so in ParaView.

# +
fig, planes = plt.subplots(1, 4, figsize=(9.6, 2.7), layout="constrained", sharey=True)
x, points = np.linspace(0, 1, 101), np.random.default_rng(0).random((3, 5000))
for t, u, ax in zip(series.times, series, planes, strict=True):
    error = np.abs(u(points) - exact(points, t)).max()
    show(f"t = {t}: centre {u([0.5, 0.5, 0.5])[0].real:.5f}, largest error {error:.1e}")
    image = ax.pcolormesh(x, x, u.sample(x, x, 0.5).real.T, vmin=0, vmax=1, cmap="inferno")
    ax.set(xlabel="x[0]", title=f"t = {t}", aspect="equal")
planes[0].set_ylabel("x[1]")
fig.colorbar(image, ax=planes, shrink=0.8)
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "quench.png", dpi=100)
