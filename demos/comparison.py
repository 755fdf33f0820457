"""The paper's experiment: its methods on a sequence of grids, printed and plotted."""

import argparse
import gc
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from matplotlib.ticker import NullFormatter

import dolfinx_symts as symts

METHODS = {
    "standard": {"method": "standard", "reflect": False},
    "two-scale": {"method": "two-scale"},
    "symmetrized": {"method": "symmetrized", "reflect": False},
    # As in the paper, which takes the symmetry for granted.
    "check_symmetry=False": {"method": "symmetrized", "check_symmetry": False},
    # Beyond the paper: the box is halved at the middle planes that the problem has.
    "with reflections": {"method": "symmetrized"},
}
STYLES = dict(zip(METHODS, ["s-", "o-", "x--", "+:", "^-"], strict=True))
IS_ROOT = MPI.COMM_WORLD.rank == 0


def options():
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--full", action="store_true", help="run the large cases too")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plots")
    return parser.parse_known_args()[0]  # a notebook has arguments of its own


def show(*values, sep=" "):
    if IS_ROOT:
        print(*values, sep=sep, flush=True)


def figure(columns=1):
    return plt.subplots(1, columns, figsize=(4.8 * columns, 3.8), layout="constrained")


def save(fig, name):
    if IS_ROOT:
        path = options().output / name
        path.parent.mkdir(parents=True, exist_ok=True)
        fig.savefig(path, dpi=100)
        show(f"saved {path}")


def phases(report):
    """Seconds for the first solve, the other solves, the symmetry test and the combination."""
    first, *others = (sum(solve.times.values()) for solve in report.solves)
    coarse, fine = (first, sum(others)) if others else (0.0, first)
    return {
        "coarse": coarse,
        "fine": fine,
        "test": report.times.get("symmetry test", 0.0),
        "combine": report.times["combine"],
        "total": report.times["total"],
    }


@dataclass(frozen=True)
class Example:
    """A problem with a known solution. ``solution(x, lib)`` takes NumPy or UFL as ``lib``."""

    forms: Callable
    solution: Callable
    box: tuple[float, float]

    def grid(self, fine, coarse):
        return symts.TwoScaleGrid(coarse, fine, box=self.box)

    def exact(self, x):
        return self.solution(x, np)

    @cached_property
    def interpolant(self):
        """The solution at degree 4, far more accurate than what is measured against it.

        Errors against it take a moment, while those against `exact` take a pass over the
        whole fine grid.
        """
        corners = [[each] * 3 for each in self.box]
        box = mesh.create_box(MPI.COMM_WORLD, corners, [16] * 3, mesh.CellType.hexahedron)
        V = fem.functionspace(box, ("Lagrange", 4))
        u = fem.Function(V)
        u.interpolate(self.exact)
        values = symts.LexicographicMap(V).to_lexicographic(u)
        return symts.combine(self.grid(16, 16), values, [values], degree=4)

    def errors(self, u):
        return {
            "L2 error": u.error(self.interpolant),
            "H1 error": u.error(self.interpolant, "H1-seminorm"),
        }

    def solve(self, fine, coarse, **method):
        u = symts.LinearProblem(self.forms, self.grid(fine, coarse), **method).solve()
        return u.report, self.errors(u)


def compare(name, solve, rows, quick):
    """Print and plot what ``solve(fine, coarse, **method)`` returns: a report and named errors.

    Without ``--full``, each method runs only as many of the ``rows`` as ``quick`` says, in the
    order standard, two-scale, symmetrized.
    """
    solve(*rows[0])  # load everything before anything is timed
    results = {}
    for method, count in zip(METHODS, (*quick, quick[-1], quick[-1]), strict=True):
        show(f"\n{method} (errors with their order in h; times in seconds)")
        results[method] = previous = []
        for fine, coarse in rows if options().full else rows[:count]:
            gc.collect()  # or a pause for it may double a short time
            report, errors = solve(fine, coarse, **METHODS[method])
            times = phases(report)
            if not previous:
                show("   grid", *(f"{each:>18}" for each in errors), *(f"{t:>8}" for t in times))
            columns = [
                f"{error:11.4e} {order(previous, fine, key, error):6}"
                for key, error in errors.items()
            ]
            show(f"{fine:4}/{coarse:<2}", *columns, *(f"{t:8.3f}" for t in times.values()))
            previous.append((fine, errors, times["total"]))
    plot(name, results)


def order(previous, fine, key, error):
    if not previous:
        return ""
    last_fine, last_errors, _ = previous[-1]
    return f"({np.log(abs(last_errors[key] / error)) / np.log(fine / last_fine):.2f})"


def plot(name, results):
    keys = list(results["symmetrized"][0][1])
    convergence, error_axes = figure(len(keys))
    timing, time_axis = figure()
    for method, runs in results.items():
        cells, errors, times = zip(*runs, strict=True)
        for ax, key in zip(np.atleast_1d(error_axes), keys, strict=True):
            ax.loglog(cells, [abs(each[key]) for each in errors], STYLES[method], label=method)
            ax.set_ylabel(key)
        time_axis.loglog(cells, times, STYLES[method], label=method)
    time_axis.set_ylabel("time (s)")
    ticks = [cells for cells, _, _ in results["symmetrized"]]
    for ax in [*convergence.axes, time_axis]:
        ax.set_xticks(ticks, map(str, ticks))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.set_xlabel("fine cells per axis")
        ax.grid(alpha=0.3)
        ax.legend()
    save(convergence, f"{name}_convergence.png")
    save(timing, f"{name}_time.png")
