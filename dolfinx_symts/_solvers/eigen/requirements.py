"""What an eigenproblem has to satisfy."""

import numpy as np

from dolfinx_symts._parallel.collective import anywhere, largest
from dolfinx_symts._solvers.system import GridSystem

_ROUND_OFF = 1e-12  # of boundary values and of row sums, relative to what they come from
_ASYMMETRY = 1e-10  # far above the round-off of two products


def require_hermitian(system: GridSystem) -> None:
    """Refuse a system whose lowest eigenpairs are not defined. Collective."""
    comm, boundary = system.slab.comm, system.boundary
    if largest(comm, boundary.values) > _ROUND_OFF * boundary.scale:
        raise ValueError("The Dirichlet conditions of an eigenproblem must be zero.")

    free = ~boundary.fixed
    x, y = np.random.default_rng(comm.rank).standard_normal((2, *free.shape)) * free
    for name, matrix in ("operator a", system.operator), ("mass form m", system.mass):
        if matrix.is_evidently_hermitian:
            continue
        terms = np.array([y * matrix.apply(x), -x * matrix.apply(y).conj()])
        size = np.sqrt(comm.allreduce(np.vdot(terms, terms).real))
        if abs(comm.allreduce(terms.sum())) > _ASYMMETRY * size:
            raise ValueError(
                f"The {name} is not Hermitian (symmetric), as an eigenproblem must be. "
                "Remove convection and complex absorption, or use SLEPc directly."
            )

    entries, row_sums = system.mass.diagonal.real, system.mass.row_sums.real
    has_mass = comm.allreduce(row_sums.sum()) > _ROUND_OFF * comm.allreduce(entries.sum())
    if anywhere(comm, np.any(entries[free] < 0)) or not has_mass:
        raise ValueError(
            "The mass form m must be positive definite or semidefinite. Are the forms in the order "
            "(a, m), and is the weight in m nowhere negative?"
        )
