"""The symmetry test of a linear problem."""

from typing import Any

from dolfinx_symts._fenics.discretisation import Discretisation
from dolfinx_symts._method.symmetry import Fingerprint, Symmetry, detect_symmetry, fingerprint
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._problems.run import Run
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._tensor.axis import Axis


def linear_symmetry(discretisation: Discretisation, run: Run[Any]) -> Symmetry:
    """Test the systems that ``discretisation`` builds. Collective."""

    def probe(axes: tuple[Axis, ...]) -> Fingerprint:
        with Scope() as scope:
            return fingerprint(discretisation.system(axes, Effort(), scope))

    coarse = run.coarse_fingerprint or probe(run.axes(run.grid.coarse))
    return detect_symmetry(run.grid, run.degree, coarse, probe)
