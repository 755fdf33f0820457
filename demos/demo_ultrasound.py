# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Resonant ultrasound
#
# The elastic constants of a small sample can be read from the frequencies at which it rings.
# These are those of a free unit cube with density 1, $\mu = 1$ and $\lambda = 1.5$. Swapping two
# axes swaps two components of the displacement too, so two solves give all modes.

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


def forms(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u))
    stress = 2 * strain + 1.5 * ufl.tr(strain) * ufl.Identity(3)
    return ufl.inner(stress, ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx


grid = symts.TwoScaleGrid(coarse=2, fine=4)
result = symts.EigenProblem(forms, grid, bcs=None, shape=(3,), degree=5).solve(count=23)
show(result.report)
# -

# The six rigid motions come first. The reference is a Ritz solve with polynomials of degree 10.

# +
levels, counts = [8.15700, 14.79150, 15.29788, 2 * np.pi**2, 20.9103, 22.9686], [2, 3, 3, 3, 3, 3]
errors = result.eigenvalues[6:] / np.repeat(levels, counts) - 1
show("squared frequencies", *(f"{each:.4f}" for each in result.eigenvalues))
show(f"largest relative error {np.abs(errors).max():.1e}")

fig = plt.figure(figsize=(8.4, 5.6), layout="constrained")
side = np.linspace(0, 1, 13)
for panel, j in enumerate(6 + np.cumsum([0, *counts[:-1]]), start=1):
    ax = fig.add_subplot(2, 3, panel, projection="3d")
    u = result.eigenfunctions[j].sample(side, side, side).real
    size = np.linalg.norm(u, axis=0)
    moved = np.meshgrid(side, side, side, indexing="ij") + 0.15 * u / size.max()
    for face in np.s_[..., :, 0, :], np.s_[..., -1, :, :], np.s_[..., :, :, -1]:
        ax.plot_surface(
            *moved[face], facecolors=plt.cm.viridis(size[face] / size.max()), shade=False
        )
    ax.set_title(f"ω² = {result.eigenvalues[j]:.3f}")
    ax.set_box_aspect((1, 1, 1), zoom=1.15)
    ax.set_axis_off()
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "ultrasound.png", dpi=100)
