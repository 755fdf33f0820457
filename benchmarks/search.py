"""Find each contestant's quickest way to the target accuracy of a source problem.

All share the space Q_p, so the package's full grid tells the fewest cells for each degree.
"""

import argparse
import math
import os
import tempfile
import warnings

import ours
from measure import measure
from problems import SOURCES

COUNTS = [1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48]
PEERS = {
    "plain.source": (6, ["jacobi", "mumps"]),  # FFCx takes minutes for a higher degree
    "with_ngsolve.source": (8, ["local", "direct", "bddc"]),
}


def suffices(name, **arguments):
    work, error = ours.source(name, **arguments)
    with warnings.catch_warnings(action="ignore"):  # the first grids are far too coarse
        return error(work()) <= SOURCES[name].target


def full_grids(name):
    for degree in range(8, 1, -1):
        counts = (n for n in COUNTS if n * degree < 130)
        found = (
            n for n in counts if suffices(name, fine=n, coarse=n, degree=degree, method="standard")
        )
        if cells := next(found, None):
            yield degree, cells


def combinations(name, degree, cells):
    for fine in [n for n in COUNTS if n >= cells][:2]:
        found = (
            n for n in COUNTS if n < fine and suffices(name, fine=fine, coarse=n, degree=degree)
        )
        if coarse := next(found, None):
            yield {"fine": fine, "coarse": coarse, "degree": degree}


def quickest(contestant, name, series, folder):
    """Time each series of settings, and leave it once it slows down behind the best."""
    best = math.inf, None
    for candidates in series:
        previous = math.inf
        for arguments in candidates:
            record = measure(
                contestant, {"name": name} | arguments, folder, timeout=min(1.5 * best[0] + 10, 150)
            )
            print("  ", contestant, arguments, record, flush=True)
            time = record["time"] if record else math.inf
            if time > max(previous, 1.3 * best[0]):
                break
            previous = time
            if time < best[0] and record["error"] <= SOURCES[name].target:
                best = time, arguments
    print(f"{name}: {contestant} is best with {best[1]}, in {best[0]:.3g} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SOURCES))
    with tempfile.TemporaryDirectory() as folder:
        os.environ["BENCHMARK_FOLDER"] = folder
        for name in parser.parse_args().names:
            grids = list(full_grids(name))
            standard = [
                [{"fine": n, "coarse": n, "degree": p, "method": "standard"}] for p, n in grids
            ]
            quickest("ours.source", name, [combinations(name, *grid) for grid in grids], folder)
            quickest("ours.source", name, standard, folder)
            for peer, (highest, solvers) in PEERS.items():
                if SOURCES[name].exact is None or peer == "plain.source":
                    settings = [
                        [{"cells": n, "degree": p, "solver": s} for p, n in grids if p <= highest]
                        for s in solvers
                    ]
                    quickest(peer, name, settings, folder)
