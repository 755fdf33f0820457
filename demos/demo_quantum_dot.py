# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A spherical quantum dot
#
# An electron is held in a ball of GaAs with a radius of 8 nm, inside AlGaAs. Its levels solve
#
# $$-\nabla\cdot\frac{\hbar^2}{2m}\nabla\psi + V\psi = E\psi,$$
#
# where the mass and the potential jump at the surface of the ball. All numbers are in SI units.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import ufl

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None


HBAR = 1.054571817e-34  # J s
ELECTRON = 9.1093837015e-31  # kg
MEV = 1.602176634e-22  # J
RADIUS = 8e-9  # m
MASS = {"barrier": 0.092 * ELECTRON, "dot": 0.067 * ELECTRON}
BARRIER = 230 * MEV

crystal = symts.Body(
    {"barrier": symts.Block([-20e-9] * 3, [20e-9] * 3), "dot": symts.Ball((0, 0, 0), RADIUS)}
)


def forms(V):
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = HBAR**2 / (2 * symts.piecewise(V, MASS)) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a += BARRIER * ufl.inner(u, v) * symts.dx(V, "barrier")
    return a, ufl.inner(u, v) * ufl.dx


result = symts.EigenProblem(forms, symts.AdaptiveGrid(body=crystal)).solve(4, rtol=1e-3)
show("levels in meV:", np.round(result.eigenvalues / MEV, 2))
# -

# The lowest level has a closed form. A sine inside meets an exponential outside, with equal flux.


# +
def mismatch(energy):
    inside = np.sqrt(2 * MASS["dot"] * energy * MEV) / HBAR * RADIUS
    outside = np.sqrt(2 * MASS["barrier"] * (BARRIER - energy * MEV)) / HBAR * RADIUS
    return (inside / np.tan(inside) - 1) / MASS["dot"] + (outside + 1) / MASS["barrier"]


show(f"closed form of the lowest: {scipy.optimize.brentq(mismatch, 1, 85):.2f}")

fig, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, psi, name in zip(axes, result.eigenfunctions, ["1s", "1p"], strict=False):
    psi.plot(None, None, 0, ax=ax).set_title(name)
    ax.add_patch(plt.Circle((0, 0), RADIUS, fill=False, color="white"))
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "quantum_dot.png", dpi=100)
