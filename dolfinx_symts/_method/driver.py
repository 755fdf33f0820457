"""The paper's Algorithms 4.1 and 4.2, for any equation and any scheme."""

from typing import Any

from dolfinx_symts._method.equation import Retry, WarmStart
from dolfinx_symts._method.run import Run
from dolfinx_symts._tensor.grids.orbits import representative
from dolfinx_symts._tensor.grids.scheme import Scheme


def solve_and_combine(run: Run, scheme: Scheme, is_helper: bool = False) -> Any:
    """Return the weighted sum of the solutions on the grids of a scheme. Collective.

    The helper grids of an estimate need not be symmetric, whatever the method.
    """
    equation, (coarsest, *finer) = run.equation, scheme.grids
    run.begin(scheme)
    while True:
        # 1. Solve on the coarse grid. Most problems that lack a symmetry show it there.
        (coarse,) = run.solve(equation, [coarsest], WarmStart(is_alone=len(set(scheme.grids)) == 1))
        run.test_coarse(coarsest)

        # 2. Solve on one grid of each orbit, and make sure that the others mirror its problem.
        classes = run.classes(is_helper)
        ways = [representative(cells, classes) for cells in finer]
        solved = run.solve(equation, [cells for cells, _ in ways], WarmStart(coarse=coarse))
        if not run.confirms(ways):
            continue
        others = [run.mirrored(u, swaps) for u, (_, swaps) in zip(solved, ways, strict=True)]

        # 3. Add them up.
        combined = run.add_up(equation, scheme, [coarse, *others])
        if not isinstance(combined, Retry):
            return combined
        equation = combined.equation
