"""The Rayleigh quotient of a combined function."""

import ufl
from dolfinx import fem

from dolfinx_symts._fenics.assembly import Assembler, Formulation
from dolfinx_symts._fenics.output import values_at
from dolfinx_symts._method.settings import Settings
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.progress import Progress
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.job import Job


def rayleigh_quotient(
    formulation: Formulation,
    u: TwoScaleFunction,
    settings: Settings,
    is_state: bool,
) -> float:
    """Evaluate the forms on the fine grid; with ``is_state`` they depend on ``u``. Collective."""
    if not isinstance(u, TwoScaleFunction):
        raise TypeError(f"u must be a TwoScaleFunction, not {type(u).__name__}.")
    axes, comm = u._mesh_axes(None, settings.memory_limit), settings.comm
    with Scope() as scope:
        grid = Assembler(
            formulation, Job(axes, comm, settings.options, Effort(), scope, Progress(comm, False))
        )
        w = fem.Function(grid.V)
        values = values_at(grid.layout, axes, u._combination)
        grid.assign_owned(w, values)
        a, m = (
            comm.allreduce(values.conj() @ grid.vector(grid.compile(ufl.action(form, w)))).real
            for form in grid.forms(*[w] * is_state, a=2, m=2)
        )
    return float(a / m)
