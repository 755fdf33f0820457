# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Hydrogen and methane
#
# The binding curve of H₂, and the density of methane, in the local density approximation.
# With its protons on the diagonals methane has every swap of the axes, and takes two solves.
# `--full` solves it on the default grid, to 4e-4 hartree.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import CubicSpline

from dolfinx_symts.kohn_sham import KohnShamProblem, molecule_grid

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--full", action="store_true", help="run the large cases too")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None


def ground_state(nuclei, resolution=1.0):
    grid = molecule_grid(nuclei, resolution=resolution)
    return KohnShamProblem(grid, nuclei=nuclei, xc="lda", degree=4, scf_tol=1e-4).solve()


bonds = np.array([1.0, 1.2, 1.4, 1.6, 2.0, 2.6])
energies = [ground_state([(1, (0, 0, -r / 2)), (1, (0, 0, r / 2))]).energy for r in bonds]
curve = CubicSpline(bonds, energies)
r = np.linspace(bonds[0], bonds[-1], 400)
show(f"H2: bond length {r[curve(r).argmin()]:.2f} bohr, energy {curve(r).min():.4f} hartree")

corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
nuclei = [(6, (0, 0, 0)), *((1, 1.1934 * np.array(each)) for each in corners)]
methane = ground_state(nuclei, resolution=1.0 if options.full else 0.7)
show(f"CH4: energy {methane.energy:.4f} hartree, against -40.1219 in a large Gaussian basis")
show(methane.report)
# -

# The plane x[0] = x[1] holds the carbon and two protons.

# +
fig, (binding, plane) = plt.subplots(1, 2, figsize=(9.6, 3.8), layout="constrained")
binding.plot(r, curve(r), "C0-", bonds, energies, "C0o")
binding.set(xlabel="bond length (bohr)", ylabel="energy (hartree)", title="H₂")
s, z = np.meshgrid(*[np.linspace(-3.5, 3.5, 141)] * 2)
density = methane.density([s.ravel() / 2**0.5, s.ravel() / 2**0.5, z.ravel()]).reshape(s.shape)
image = plane.contourf(s, z, np.log10(density), np.linspace(-3, 0, 13), extend="both")
fig.colorbar(image, label="log₁₀ of the density")
plane.set(xlabel="along x[0] = x[1] (bohr)", ylabel="x[2]", title="CH₄", aspect="equal")
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "molecules.png", dpi=100)
