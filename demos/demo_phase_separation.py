# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Phase separation
#
# The Cahn–Hilliard equation, as a pair of a concentration $c$ and a chemical potential $\mu$:
# $c_t = 5\Delta\mu$ and $\mu = f'(c) - 2\Delta c$. The second equation has no time derivative,
# so $\mu$ needs no initial values. The constants are those of PFHub's first benchmark.
#
# The pattern has detail along both axes everywhere. Two scales gain nothing there, so this uses
# the full grid.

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


def cahn_hilliard(V, w, w_t, t):
    (c, mu), (p, q) = w, ufl.TestFunction(V)
    slope = 10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c)
    F = ufl.inner(w_t[0], p) + 5 * ufl.inner(ufl.grad(mu), ufl.grad(p))
    F += ufl.inner(mu - slope, q) - 2 * ufl.inner(ufl.grad(c), ufl.grad(q))
    return F * ufl.dx


def mixture(x):
    waves = np.random.default_rng(1).uniform(-1, 1, (12, 3))
    ripples = sum(np.cos(0.6 * (a * x[0] + b * x[1]) + 9 * phase) for a, b, phase in waves)
    return np.array([0.5 + 0.004 * ripples, 0 * x[0]])


series = symts.TimeDependentProblem(
    cahn_hilliard,
    symts.TwoScaleGrid(coarse=10, fine=10, dim=2, box=(0, 60)),
    initial=mixture,
    bcs=None,
    shape=(2,),
    degree=4,
    method="standard",
    petsc_options={"ts_rtol": 1e-3},
).solve([0, 8, 25, 100])
show(series.report)
# -

# The walls let nothing through, so the mean concentration must stay as it is.

# +
fig, boxes = plt.subplots(1, 4, figsize=(9.6, 2.6), layout="constrained", sharey=True)
x = np.linspace(0, 60, 161)
for t, w, ax in zip(series.times, series, boxes, strict=True):
    c = w.sub(0).sample(x, x).real
    drift = max(abs(w.integral()[0] / series[0].integral()[0] - 1), np.finfo(float).eps)
    show(f"t = {t:g}: c from {c.min():.2f} to {c.max():.2f}, mean kept to {drift:.0e}")
    image = ax.pcolormesh(x, x, c.T, vmin=0.3, vmax=0.7, cmap="cividis")
    ax.set(xlabel="x[0]", title=f"t = {t:g}", aspect="equal")
boxes[0].set_ylabel("x[1]")
fig.colorbar(image, ax=boxes, shrink=0.8, label="c")
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    fig.savefig(options.output / "phase_separation.png", dpi=100)
