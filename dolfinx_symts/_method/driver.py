"""The paper's Algorithms 4.1 and 4.2, for any equation and any scheme."""

from typing import Any

from dolfinx_symts._method.equation import Known, Retry
from dolfinx_symts._method.run import Run
from dolfinx_symts._tensor.scheme import Scheme, representative


def solve_and_combine(run: Run, scheme: Scheme) -> Any:
    """Return the weighted sum of the solutions on the grids of a scheme. Collective."""
    equation, is_alone = run.equation, len(set(scheme.grids)) == 1
    while True:
        # 1. Solve on the coarse grid.
        (coarse,) = run.solve(equation, scheme.grids[:1], Known(is_alone=is_alone))

        # 2. Solve on one grid of each orbit of the symmetry, and get the others by R_σ.
        classes = run.symmetry_classes(coarse)
        orbits = [representative(cells, classes) for cells in scheme.grids[1:]]
        solved = run.solve(equation, [cells for cells, _ in orbits], Known(coarse=coarse))
        others = [u.permuted(sigma) for u, (_, sigma) in zip(solved, orbits, strict=True)]

        # 3. Add them up.
        with run.job(scheme.fine) as fine:
            combined = equation.add_up(scheme.weights, [coarse, *others], fine)
        if not isinstance(combined, Retry):
            return combined
        equation = combined.equation
