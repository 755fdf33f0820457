# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Coupled bosons: two scales or many
#
# $d$ identical particles on a line, in a trap and joined by springs:
#
# $$H = -\tfrac12\Delta + \tfrac12\sum_i x_i^2 + \tfrac{g}{2}\sum_{i<j}(x_i - x_j)^2.$$
#
# With $\omega = \sqrt{1 + dg}$ the lowest energy is $\tfrac12 + \tfrac12(d - 1)\omega$. Exchanging
# particles swaps axes, so few of a sparse grid's many members have to be solved.
# `--full` takes six particles for four.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator

import dolfinx_symts as symts

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--full", action="store_true", help="run the large cases too")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
options = parser.parse_known_args()[0]  # a notebook has arguments of its own
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values, **how: None
G = 0.5


def potential(x):
    # The sum over pairs is d Σx² - (Σx)².
    return (1 + len(x) * G) / 2 * sum(each**2 for each in x) - G / 2 * sum(x) ** 2


def ground_state(grid, degree):
    return symts.highdim.EigenProblem(
        grid, diffusion=0.5, potential=potential, degree=degree
    ).solve()


def exact_energy(d):
    return 0.5 + (d - 1) / 2 * np.sqrt(1 + d * G)


# -

# The more dimensions there are, the earlier many scales overtake two.

if __name__ == "__main__":
    d = 6 if options.full else 4
    space = {"dim": d, "box": (-4.0, 4.0)}
    pairs = [(2, 4), (2, 8), (3, 8)] + [(4, 12), (5, 20)] * (d == 4)
    families = {
        "two scales": [symts.TwoScaleGrid(*each, **space) for each in pairs],
        "many scales": [symts.SparseGrid(1, levels, **space) for levels in range(2, 7)],
    }
    fig, ax = plt.subplots(figsize=(4.8, 3.8), layout="constrained")
    for name, grids in families.items():
        results = [ground_state(grid, degree=4) for grid in grids]
        errors = [abs(each.eigenvalues[0] - exact_energy(d)) for each in results]
        ax.loglog([each.report.times["total"] for each in results], errors, "o-", label=name)
        show(f"d = {d}, {name}: errors", *(f"{each:.1e}" for each in errors))
    show(results[-1].report)
    ax.set(xlabel="time (s)", ylabel="error of the energy", title=f"{d} bosons, degree 4")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(which="minor", labelbottom=False)
    ax.legend()
    if MPI.COMM_WORLD.rank == 0:
        options.output.mkdir(parents=True, exist_ok=True)
        fig.savefig(options.output / "bosons.png", dpi=100)
