# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A clap in a room
#
# A pulse of pressure spreads in a square room of 4 m with hard walls, and $p_{tt} = c^2 \Delta p$.
# `initial_rate` makes the problem one of second order in time. A cosine series checks the result.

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

SIDE, SPEED, WIDTH, SOURCE = 4.0, 343.0, 0.35, 1.6


def sound(V, p, p_t, p_tt, t):
    v = ufl.TestFunction(V)
    return (ufl.inner(p_tt, v) + SPEED**2 * ufl.inner(ufl.grad(p), ufl.grad(v))) * ufl.dx


def clap(x):
    return np.exp(-np.sum((x - SOURCE) ** 2, axis=0) / WIDTH**2)


def exact(x, t):
    k = np.pi / SIDE * np.arange(40)
    weights = np.cos(k * SOURCE) * np.exp(-((k * WIDTH / 2) ** 2)) * np.where(k, 2, 1)
    modes = np.cos(np.outer(x, k)) * weights * np.sqrt(np.pi) * WIDTH / SIDE
    return modes @ np.cos(SPEED * t * np.hypot(k[:, None], k)) @ modes.T


series = symts.TimeDependentProblem(
    sound,
    symts.TwoScaleGrid(coarse=10, fine=16, dim=2, box=(0, SIDE)),
    initial=clap,
    initial_rate=lambda x: 0 * x[0],
    bcs=None,
    degree=6,
    petsc_options={"ts_rtol": 1e-4},
).solve([0.002, 0.004, 0.007, 0.011])
show(series.report)
# -

# The room is symmetric about its diagonal, so two solves were enough.

# +
fig, rooms = plt.subplots(1, 4, figsize=(9.6, 2.6), layout="constrained", sharey=True)
x = np.linspace(0, SIDE, 161)
for t, p, ax in zip(series.times, series, rooms, strict=True):
    values = p.sample(x, x).real
    show(f"t = {1e3 * t:g} ms: largest error {np.abs(values - exact(x, t)).max():.1e} Pa")
    image = ax.pcolormesh(x, x, values.T, vmin=-0.25, vmax=0.25, cmap="RdBu_r")
    ax.set(xlabel="x[0] (m)", title=f"{1e3 * t:g} ms", aspect="equal")
rooms[0].set_ylabel("x[1] (m)")
fig.colorbar(image, ax=rooms, shrink=0.8, label="Pa")
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "wave.png", dpi=100)
