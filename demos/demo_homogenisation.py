# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The effective conductivity of a periodic material
#
# The corrector $\chi$ is periodic and solves $-\nabla\cdot\kappa(e_0 + \nabla\chi) = 0$. The
# conductivity along `x[0]` is then the mean of $\kappa\,|e_0 + \nabla\chi|^2$.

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


def conductivity(kappa, grid, **options):
    def forms(V):
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        k = kappa(x, ufl)
        return k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, -ufl.inner(k, v.dx(0)) * ufl.dx

    chi = symts.LinearProblem(
        forms, grid, degree=4, periodic=True, nullspace="constant", **options
    ).solve()
    cells, (points, weights) = grid.fine[0], np.polynomial.legendre.leggauss(5)
    line = ((np.arange(cells)[:, None] + (points + 1) / 2) / cells).ravel()
    x, w = np.reshape(np.meshgrid(line, line, line), (3, -1)), np.tile(weights / 2 / cells, cells)
    energy = kappa(x, np) * np.sum(np.abs(chi.gradient(x) + np.eye(3, 1)) ** 2, axis=0)
    return energy @ np.einsum("i,j,k->ijk", w, w, w).ravel(), chi


def laminate(x, lib):
    return 2 + lib.cos(2 * lib.pi * (x[0] + x[1]))


def grains(x, lib):
    return 1 + 9 * (lib.sin(lib.pi * x[0]) * lib.sin(lib.pi * x[1]) * lib.sin(lib.pi * x[2])) ** 4


# -

# Layers at 45° conduct by half with their harmonic and by half with their arithmetic mean.
# Grains have no closed form, so the full grid checks them.

# +
grid = symts.TwoScaleGrid(coarse=4, fine=12)
show(f"laminate {conductivity(laminate, grid)[0]:.5f}, closed form {(3**0.5 + 2) / 2:.5f}")
(value, chi), (full, _) = (conductivity(grains, grid, method=m) for m in ("auto", "standard"))
show(f"grains {value:.5f}, full grid {full:.5f}")
show(chi.report)
fig = chi.plot(None, None, 0.5).figure
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "homogenisation.png", dpi=100)
