# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Flow through a random rock
#
# The logarithm of a rock's permeability is a Gaussian field with the covariance exp(-r / 0.3). Its
# Karhunen-Loève expansion is Σ ξ √μ φ, with standard normal numbers ξ and the eigenpairs (μ, φ) of
# the covariance. We find those, draw samples, and let water seep through one.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None


def covariance(V):
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    return ufl.inner(u, v) * ufl.dx, symts.double_integral(lambda r: np.exp(-r / 0.3), u, v)


modes = symts.EigenProblem(covariance, symts.AdaptiveGrid(dim=2), bcs=None).solve(40, rtol=1e-4)
variances = 1 / modes.eigenvalues  # The lowest eigenvalues stand for the largest variances.
show(f"{len(variances)} modes hold {variances.sum():.1%} of the variance.")

rng = np.random.default_rng(1)


def draw():
    norms = [mode.norm() for mode in modes.eigenfunctions]
    weights = rng.standard_normal(len(variances)) * np.sqrt(variances) / norms
    pairs = list(zip(weights, modes.eigenfunctions, strict=True))
    return lambda x: sum(weight * mode(x) for weight, mode in pairs)


samples = [draw() for _ in range(2)]
# -

# A sample is a function of x, so any space can interpolate it.


# +
def seepage(V):
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    logarithm = fem.Function(V)
    logarithm.interpolate(samples[-1])
    a = ufl.exp(logarithm) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return a, ufl.inner(fem.Function(V), v) * ufl.dx


held = [symts.Dirichlet(1, "x0-"), symts.Dirichlet(0, "x0+")]
pressure = symts.LinearProblem(seepage, symts.AdaptiveGrid(dim=2), bcs=held).solve(tol=1e-4)
show(f"The effective permeability is {abs(pressure.reaction('x0-')):.3f}.")

fig, panels = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
mesh = np.mgrid[0:1:101j, 0:1:101j]
for sample, ax, title in zip(samples, panels, ["a sample", "another sample"], strict=False):
    values = sample(mesh.reshape(2, -1)).real.reshape(mesh.shape[1:])
    fig.colorbar(ax.pcolormesh(*mesh, values, shading="gouraud"))
    ax.set(title=title, aspect="equal")
pressure.plot(ax=panels[2]).set_title("the pressure in the second")
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "random_field.png", dpi=100)
