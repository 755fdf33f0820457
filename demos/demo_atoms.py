# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Atoms in the local density approximation
#
# With a grid that is graded towards the nucleus and degree 4, the Kohn–Sham energies come close
# to those of Kotochigova et al., Phys. Rev. A 55, 191 (1997). `--full` adds beryllium and neon.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

from dolfinx_symts.kohn_sham import KohnShamProblem, molecule_grid

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--full", action="store_true", help="run the large cases too")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None

atoms = {"He": (2, -2.834836)}
if options.full:
    atoms |= {"Be": (4, -14.447209), "Ne": (10, -128.233481)}

fig, (radial, plane) = plt.subplots(1, 2, figsize=(9.6, 3.8), layout="constrained")
r = np.geomspace(3e-3, 8, 400)
for name, (charge, reference) in atoms.items():
    nuclei = [(charge, (0, 0, 0))]
    result = KohnShamProblem(molecule_grid(nuclei), nuclei=nuclei, xc="lda", degree=4).solve()
    show(f"\n{name}: energy {result.energy:.6f}, error {result.energy - reference:.1e} hartree")
    show("eigenvalues", *(f"{each:.6f}" for each in result.eigenvalues))
    show(*(f"{part} {value:.6f}" for part, value in result.energies.items()), sep=", ")
    show(result.report)
    radial.semilogx(r, 4 * np.pi * r**2 * result.density([r, 0 * r, 0 * r]), label=name)
# -

# The radial density shows the shells.

# +
radial.set(xlabel="$r$ (bohr)", ylabel=r"$4\pi r^2\rho$")
radial.legend()
x = np.linspace(-2, 2, 201)
density = 2 * sum(abs(orbital.sample(x, x, 0)) ** 2 for orbital in result.orbitals)
image = plane.pcolormesh(x, x, density.T, norm="log", shading="gouraud")
fig.colorbar(image, label=r"$\rho$")
plane.set(xlabel="x[0]", ylabel="x[1]", title=f"{name}, x[2] = 0", aspect="equal")
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "atoms.png", dpi=100)
