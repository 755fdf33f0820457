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

import ufl

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None


def conductivity(kappa, grid, **options):
    def forms(V):
        u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), kappa(V)
        return k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, -ufl.inner(k, v.dx(0)) * ufl.dx

    def energy(V, chi):
        slope = ufl.grad(chi) + ufl.unit_vector(0, 3)
        return kappa(V) * ufl.inner(slope, slope) * ufl.dx

    chi = symts.LinearProblem(
        forms, grid, degree=4, periodic=True, nullspace="constant", **options
    ).solve()
    return chi.assemble(energy).real, chi


def laminate(V):
    x = ufl.SpatialCoordinate(V.mesh)
    return 2 + ufl.cos(2 * ufl.pi * (x[0] + x[1]))


def grains(V):
    return symts.piecewise(V, {"matrix": 1, "grain": 10})


cell = symts.Body({"matrix": symts.Block(0, (1, 1, 1)), "grain": symts.Ball([0.5] * 3, 0.35)})
# -

# Layers at 45° conduct by half with their harmonic and by half with their arithmetic mean.
# For a cubic array of round grains, Rayleigh's series gives 1.46838.

# +
grid = symts.TwoScaleGrid(coarse=4, fine=12)
show(f"laminate {conductivity(laminate, grid)[0]:.5f}, closed form {(3**0.5 + 2) / 2:.5f}")
value, chi = conductivity(grains, symts.TwoScaleGrid(coarse=4, fine=8, body=cell))
show(f"grains {value:.5f}")
show(chi.report)
fig = chi.plot(None, None, 0.5).figure
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "homogenisation.png", dpi=100)
