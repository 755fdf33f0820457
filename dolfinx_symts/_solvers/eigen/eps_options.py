"""Refusing SLEPc options that ask for something other than the lowest eigenvalues."""

from dataclasses import replace

from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.eigen.eps import ROUGH, EigenSolver
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._solvers.statistics import Statistics
from dolfinx_symts._solvers.system import GridSystem

_OTHER_PARTS = [
    *("eps_largest_magnitude", "eps_largest_real", "eps_largest_imaginary"),
    *("eps_smallest_imaginary", "eps_target_imaginary", "eps_interval", "eps_all"),
    *("rg_", "eps_threshold", "st_filter"),
]
_CURE = "Problems find the lowest eigenvalues only: ask for enough of them with solve(count=...)."


def refuse_other_wishes(
    system: GridSystem, context: GridContext, count: int, is_first: bool
) -> None:
    """Raise a ``ValueError`` for options that cannot be honoured. Collective.

    A target is judged on the first grid, by a rough solve without the user's options.
    """
    options = context.options
    for name in sorted(options.names(*_OTHER_PARTS)):
        raise ValueError(f"The option {name} cannot be honoured. {_CURE}")
    if options.value("eps_nev") not in (None, str(count)):
        raise ValueError(f"eps_nev={options.value('eps_nev')} is not the count, {count}. {_CURE}")
    if not is_first or not options.has(
        "eps_target", "eps_smallest_magnitude", "eps_target_magnitude", "eps_target_real"
    ):
        return
    target = complex((options.value("eps_target") or "0").replace("i", "j")).real
    no_options = SolverOptions(None, f"{options.prefix}_")
    solver = EigenSolver(system, replace(context, options=no_options, statistics=Statistics()))
    if solver.size > count:
        lowest, *_, following = solver.solve(count + 1, tolerance=ROUGH).eigenvalues
        if target > (lowest + following) / 2 + ROUGH * solver.spacing:
            raise ValueError(
                f"The eigenvalues nearest to eps_target={target:g} are not the lowest: it lies "
                f"inside the spectrum, which starts at about {lowest:.4g}. {_CURE}"
            )
