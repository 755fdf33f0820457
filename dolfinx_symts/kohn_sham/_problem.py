"""The Kohn-Sham problem of an atom, and a grid for it."""

import math
from dataclasses import replace
from typing import Any

from dolfinx_symts._fenics.assembly import Assembler
from dolfinx_symts._method.symmetry import Symmetry, grid_symmetry
from dolfinx_symts._problems.base import MAX_NODES
from dolfinx_symts._problems.run import Run
from dolfinx_symts._problems.self_consistent import Feedback, SelfConsistentProblem
from dolfinx_symts._results.report import Report
from dolfinx_symts._results.spectrum import KohnShamResult
from dolfinx_symts._solvers.demand import Demand, node_count
from dolfinx_symts._tensor.alignment import Modes, Spectrum
from dolfinx_symts._tensor.checks import one_of, positive_number
from dolfinx_symts._tensor.grading import point_grading
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid
from dolfinx_symts._tensor.scheme import Scheme
from dolfinx_symts.kohn_sham._energy import evaluate
from dolfinx_symts.kohn_sham._forms import ElectronPotential, hamiltonian
from dolfinx_symts.kohn_sham._model import Atom

_CLOSED_SHELLS = (2, 4, 10, 12, 18)
_HELIUM_ALPHA = 0.77298


def atom_grid(charge: float, coarse: int = 16, fine: int = 48) -> TwoScaleGrid:
    """Return a grid that is graded towards a nucleus of this charge, for use with degree 2.

    The box is ``[-10, 10]**3``, and the innermost cells shrink with the 1s orbital.
    """
    strength = 6.0 + 0.85 * math.log(max(positive_number(charge, "charge") / 2, 1))
    return TwoScaleGrid(coarse, fine, box=(-10.0, 10.0), grading=point_grading(0.5, strength))


class KohnShamProblem(SelfConsistentProblem[KohnShamResult]):
    """The spin-restricted ground state of a closed-shell atom or ion, nucleus at the origin."""

    def __init__(
        self,
        grid: TwoScaleGrid,
        *,
        charge: float,
        electrons: int | None = None,
        xc: str = "xalpha",
        alpha: float | None = None,
        scf_tol: float = 1e-6,
        **options: Any,
    ) -> None:
        """Set the problem up.

        Args:
            grid: A 3D grid around the origin, such as `atom_grid` gives.
            charge: The charge of the nucleus.
            electrons: 2, 4, 10, 12 or 18; by default as many as make the atom neutral.
            xc: ``"xalpha"`` for Slater's Xα, or ``"lda"`` for Dirac exchange with VWN correlation.
            alpha: The α of Xα; by default 0.77298, the paper's value for helium.
            scf_tol: The relative change of the potential at which the iteration stops.
            **options: As for `NonlinearEigenProblem`, without ``bcs`` and ``initial``.
        """
        if "bcs" in options:
            raise TypeError("KohnShamProblem takes no bcs: the orbitals vanish on the boundary.")
        super().__init__(self._forms, grid, scf_tol=scf_tol, **options)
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
        self._atom = Atom(
            positive_number(charge, "charge"),
            _closed_shell(charge if electrons is None else electrons),
            positive_number(alpha, "alpha"),
            has_correlation=xc == "lda",
            cloud_rate=4.5 / clearance,  # then 1e-8 of its charge is outside the box
        )
        self._count = self._atom.electrons // 2

    def solve(self) -> KohnShamResult:
        """Find the ground state. Collective."""
        return self._solve(self._count, None, MAX_NODES)

    def _forms(self, *arguments: Any) -> Any:
        return hamiltonian(self._atom, *arguments)

    def _feedback(self, grid: Assembler) -> Feedback:
        return ElectronPotential(self._atom, grid, self._options)

    def _demand(self, cells: Cells, count: int) -> Demand:
        demand = super()._demand(cells, count)
        fine_grid = (
            node_count(self._grid.fine, self._degree) * 8 * (4 * count + 4 * self._degree + 6)
        )
        return replace(demand, replicated_bytes=demand.replicated_bytes + fine_grid)

    def _test_symmetry(self, run: Run[Modes]) -> Symmetry:
        return grid_symmetry(run.grid)  # closed shells are spherical, so only the grid can differ

    def _combine(self, run: Run[Modes], scheme: Scheme) -> Spectrum:
        spectrum, _ = self._combine_aligned(run, scheme)
        return evaluate(self._atom, spectrum, run.axes(scheme.fine), self._comm)

    def _result(self, combined: Spectrum, grid: TwoScaleGrid, report: Report) -> KohnShamResult:
        orbitals = super()._result(combined, grid, report).eigenfunctions
        return KohnShamResult(combined.eigenvalues, orbitals, report, combined.energies)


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
