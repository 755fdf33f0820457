# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A Bose–Einstein condensate
#
# The ground state of the Gross–Pitaevskii equation in a harmonic trap,
#
# $$\big(-\tfrac12\Delta + \tfrac12|x|^2 + \beta|u|^2\big)u = \lambda u, \qquad \|u\| = 1.$$
#
# The forms take the current eigenfunction `w` as a second argument.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import ufl

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--full", action="store_true", help="run the large cases too")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None

BETA = 50.0


def forms(V, w):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    linear = 0.5 * ufl.inner(ufl.grad(u), ufl.grad(v)) + 0.5 * ufl.inner(ufl.dot(x, x) * u, v)
    return (linear + BETA * ufl.inner(w, w) * ufl.inner(u, v)) * ufl.dx, ufl.inner(u, v) * ufl.dx


# -

# This checks two solves against the full fine grid. The combined eigenvalue comes with the solve;
# the Rayleigh quotient of the combined function costs a pass over the fine grid.

# +
grid = symts.TwoScaleGrid(*((24, 72) if options.full else (16, 32)), box=(-5.0, 5.0))
problem = symts.NonlinearEigenProblem(forms, grid)
result = problem.solve()
standard = symts.NonlinearEigenProblem(forms, grid, method="standard").solve()
u, reference = result.eigenfunctions[0], standard.eigenfunctions[0]

show(result.report, standard.report, sep="\n\n")
show(f"\nfull grid           {standard.eigenvalues[0]:.6f}")
show(f"combined eigenvalue {result.eigenvalues[0]:.6f}")
show(f"Rayleigh quotient   {problem.rayleigh_quotient(u):.6f}")
show(f"L2 distance between the eigenfunctions {u.error(reference):.1e}")

fig, (plane, line) = plt.subplots(1, 2, figsize=(9.6, 3.8), layout="constrained")
u.plot(ax=plane)
reference.plot(None, 0, 0, ax=line)
u.plot(None, 0, 0, ax=line).lines[-1].set_linestyle("--")
line.legend(["standard", "symmetrized"])
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "gross_pitaevskii.png", dpi=100)
