"""The Kohn-Sham problem of an atom, and a grid for it."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

from dolfinx_symts._fenics.adapter import zero_on_boundary
from dolfinx_symts._fenics.formulation import Formulation
from dolfinx_symts._method.self_consistent import Iteration
from dolfinx_symts._method.settings import PREFIX, Settings
from dolfinx_symts._method.study import Study
from dolfinx_symts._results.estimate import EigenvalueErrorEstimate
from dolfinx_symts._results.spectrum import KohnShamResult
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._tensor.checks import one_of, positive_number
from dolfinx_symts._tensor.grading import point_grading
from dolfinx_symts._tensor.grid import Grid, TwoScaleGrid
from dolfinx_symts.kohn_sham._equation import KohnShamEquation
from dolfinx_symts.kohn_sham._forms import hamiltonian
from dolfinx_symts.kohn_sham._model import Atom

_CLOSED_SHELLS = (2, 4, 10, 12, 18)
_HELIUM_ALPHA = 0.77298


def atom_grid(charge: float, coarse: int = 16, fine: int = 48) -> TwoScaleGrid:
    """Return a grid that is graded towards a nucleus of this charge, for use with degree 2.

    The box is ``[-10, 10]**3``, and the innermost cells shrink with the 1s orbital.
    """
    strength = 6.0 + 0.85 * math.log(max(positive_number(charge, "charge") / 2, 1))
    return TwoScaleGrid(coarse, fine, box=(-10.0, 10.0), grading=point_grading(0.5, strength))


class KohnShamProblem:
    """The spin-restricted ground state of a closed-shell atom or ion, nucleus at the origin."""

    def __init__(
        self,
        grid: Grid,
        *,
        charge: float,
        electrons: int | None = None,
        xc: str = "xalpha",
        alpha: float | None = None,
        scf_tol: float = 1e-6,
        max_iterations: int = 500,
        damping: float = 0.7,
        progress: bool | None = None,
        degree: int = 1,
        method: str = "auto",
        check_symmetry: bool = True,
        assembly: str = "auto",
        comm: MPI.Comm = MPI.COMM_WORLD,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = PREFIX,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        memory_limit: float | None = None,
    ) -> None:
        """Set the problem up. The other arguments are those of `NonlinearEigenProblem`.

        Args:
            grid: A 3D grid around the origin, such as `atom_grid` gives.
            charge: The charge of the nucleus.
            electrons: 2, 4, 10, 12 or 18; by default as many as make the atom neutral.
            xc: ``"xalpha"`` for Slater's Xα, or ``"lda"`` for Dirac exchange with VWN correlation.
            alpha: The α of Xα; by default 0.77298, the paper's value for helium.
            scf_tol: The relative change of the potential at which the iteration stops.
        """
        options = SolverOptions(petsc_options, petsc_options_prefix)
        settings = Settings(
            grid, degree, method, comm, options, memory_limit, check_symmetry, progress
        )
        one_of(xc, ("xalpha", "lda"), "xc")
        if xc == "lda" and alpha is not None:
            raise ValueError('alpha belongs to xc="xalpha"; in the LDA it is 2/3.')
        if alpha is None:
            alpha = 2 / 3 if xc == "lda" else _HELIUM_ALPHA
        clearance = min(-max(grid.box[0]), min(grid.box[1]))
        if grid.dim != 3 or clearance <= 0:
            raise ValueError(
                "The nucleus is at the origin, which must lie inside a 3D box, such as "
                f"box=(-8, 8); this one is {grid.box}."
            )
        atom = Atom(
            positive_number(charge, "charge"),
            _closed_shell(charge if electrons is None else electrons),
            positive_number(alpha, "alpha"),
            has_correlation=xc == "lda",
            cloud_rate=4.5 / clearance,  # then 1e-8 of its charge is outside the box
        )
        formulation = Formulation(
            3,
            partial(hamiltonian, atom),
            zero_on_boundary,
            assembly,
            form_compiler_options,
            jit_options,
        )
        iteration = Iteration(scf_tol, max_iterations, damping)
        self._study = Study(KohnShamEquation(atom, formulation, iteration, grid.fine), settings)

    def solve(self) -> KohnShamResult:
        """Find the ground state. Collective."""
        return self._study.solve()

    def estimate_error(self) -> EigenvalueErrorEstimate:
        """Estimate each eigenvalue's error, as `EigenProblem.estimate_error` does. Collective."""
        return self._study.estimate_error()


def _closed_shell(electrons: float) -> int:
    if electrons != int(electrons) or electrons < 1:
        raise ValueError(f"The number of electrons must be a positive integer, not {electrons}.")
    supported = f"Closed shells up to argon are supported: {_CLOSED_SHELLS} electrons."
    if electrons % 2:
        raise ValueError(
            f"{electrons} is an odd number of electrons, which needs spin. {supported}"
        )
    if electrons > max(_CLOSED_SHELLS):
        raise ValueError(f"With {electrons} electrons the 3d and 4s shells compete. {supported}")
    if electrons not in _CLOSED_SHELLS:
        raise ValueError(f"{electrons} electrons leave an open shell, not spherical. {supported}")
    return int(electrons)
