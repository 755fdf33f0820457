"""The results of eigenproblems."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import numpy.typing as npt

from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.paraview import write_for_paraview
from dolfinx_symts._results.report import Report
from dolfinx_symts._results.saving import Contents, save
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.grids.grid import Grid, axes_of


@dataclass(frozen=True, eq=False)
class EigenResult:
    """The lowest eigenpairs.

    Attributes:
        eigenvalues: Ascending, and repeated by multiplicity.
        eigenfunctions: A `TwoScaleFunction` for each eigenvalue, orthonormal in ``m``.
        report: The `Report` of the solve.
    """

    eigenvalues: Array
    eigenfunctions: list[TwoScaleFunction]
    report: Report

    @property
    def grid(self) -> Grid:
        """The grid of the eigenfunctions, which a tolerance may have chosen."""
        return self.eigenfunctions[0].grid

    @property
    def degree(self) -> int:
        """The degree of their elements."""
        return self.eigenfunctions[0].degree

    def write(
        self,
        path: str | PathLike[str],
        cells: int | Sequence[int] | None = None,
        *,
        memory_limit: float | None = None,
    ) -> None:
        """Write ``u0``, ``u1``, ... into one file, as `TwoScaleFunction.write` does. Collective."""
        first = self.eigenfunctions[0]
        named = {f"u{j}": u._combination for j, u in enumerate(self.eigenfunctions)}
        write_for_paraview(first._comm, Path(path), first.grid, cells, {None: named}, memory_limit)

    def save(self, path: str | PathLike[str]) -> None:
        """Store the whole result, atomically, for `load`. One rank is enough."""
        save(path, self._contents())

    def __copy__(self, memo: Any = None) -> Self:
        return replace(self, **{name: copy.copy(value) for name, value in vars(self).items()})

    __deepcopy__ = __copy__

    def _contents(self) -> Contents:
        functions = [u._combination for u in self.eigenfunctions]
        energies = getattr(self, "energies", None)
        return Contents(self.grid, self.report, functions, self.eigenvalues.tolist(), energies)


@dataclass(frozen=True, eq=False)
class KohnShamResult(EigenResult):
    """The ground state of an atom or a molecule, in hartree. It is also an `EigenResult`.

    Attributes:
        energies: The parts of the total energy: ``"kinetic"``, ``"nuclear"``, ``"hartree"``,
            ``"exchange-correlation"``, and for a molecule the ``"repulsion"`` of the nuclei.
    """

    energies: Mapping[str, float]

    @property
    def energy(self) -> float:
        """The total energy."""
        return sum(self.energies.values())

    @property
    def orbitals(self) -> list[TwoScaleFunction]:
        """The orthonormal orbitals, each of which holds two electrons."""
        return self.eigenfunctions

    def density(self, x: npt.ArrayLike) -> Array:
        """Return the electron density at points of shape ``(3, m)``."""
        return 2 * np.sum([np.abs(orbital(x)) ** 2 for orbital in self.orbitals], axis=0)

    def density_function(self) -> TwoScaleFunction:
        """Return the density's interpolant on the fine grid, to plot, or to write for ParaView."""
        first = self.orbitals[0]
        axes = axes_of(first.grid, first.grid.fine, first._combination.degree)
        values = 2 * sum(
            np.abs(u.sample(*(each.nodes for each in axes))) ** 2 for u in self.orbitals
        )
        whole = Combination.of([1.0], [GridFunction(axes, np.asarray(values))])
        return TwoScaleFunction(whole, first.grid, self.report, first._comm)
