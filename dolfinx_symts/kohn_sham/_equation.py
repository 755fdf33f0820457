"""The Kohn-Sham equation, for the driver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_symts._equations.eigen import eigen_result, spectra
from dolfinx_symts._equations.self_consistent import (
    Iteration,
    combine_ground_states,
    self_consistent_modes,
)
from dolfinx_symts._method.equation import Combiner, WarmStart
from dolfinx_symts._method.fingerprint import Fingerprint, Sample
from dolfinx_symts._method.resolution import Concern, mode_concern
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._results.report import Report
from dolfinx_symts._results.spectrum import KohnShamResult
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.memory import MemoryEstimate, node_count
from dolfinx_symts._tensor.functions.alignment import Modes, Spectrum
from dolfinx_symts._tensor.grids.grid import Cells, Grid
from dolfinx_symts._tensor.grids.scheme import Scheme
from dolfinx_symts.kohn_sham._energy import evaluate
from dolfinx_symts.kohn_sham._field import Field
from dolfinx_symts.kohn_sham._model import Molecule, distance


class _Grid(NamedTuple):
    """All that there is to build: the field itself comes with the first solution."""

    context: GridContext
    findings: Findings = Findings(may_alias=False)


@dataclass(frozen=True)
class KohnShamEquation:
    """Iterates to self-consistency on each grid, and evaluates the energy on the fine one."""

    molecule: Molecule
    iteration: Iteration
    fine: Cells

    has_callbacks = False

    @property
    def combiner(self) -> Combiner[Modes, Spectrum]:
        return replace(spectra(self._add_up), concern=_concern, result=_result)

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        count = self.molecule.electrons // 2
        iterating = 8 * 30 * math.prod(cells) * (degree + 1) ** 3
        evaluating = 8 * (
            14 * math.prod(self.fine) * (degree + 2) ** 3
            + 3 * count * node_count(self.fine, degree)
        )
        memory = MemoryEstimate(node_count(cells, degree), max(iterating, evaluating))
        return memory.with_vectors(55 + 20 * count, 8 * count)

    def build(self, context: GridContext) -> _Grid:
        return _Grid(context)

    def solve(
        self, system: _Grid, context: GridContext, warm: WarmStart[Modes]
    ) -> tuple[Modes, Findings]:
        field = Field(self.molecule, context, warm.start)
        count = self.molecule.electrons // 2
        modes = self_consistent_modes(field, count, self.iteration, context, warm.start)
        return modes, system.findings

    def fingerprint(self, system: _Grid, solution: Modes) -> Fingerprint:
        """A closed shell has the symmetry of its nuclei, which their distances locate."""
        nodes = np.ix_(*(axis.nodes for axis in system.context.axes))
        distances = np.sum([z * distance(nodes, at) for z, at in self.molecule.nuclei], axis=0)
        samples: dict[str, Any] = {
            "the nuclei": partial(list, [Sample(distances, 1e-12 * np.max(distances))])
        }
        return Fingerprint(system.context.comm, 3, {}, samples, is_universal=True)

    def _add_up(self, scheme: Scheme, solutions: Sequence[Modes], fine: GridContext) -> Spectrum:
        slab = Slab(fine.comm, fine.axes, fine.kind)
        return evaluate(self.molecule, combine_ground_states(scheme, solutions), slab)


def _concern(
    scheme: Scheme, modes: Sequence[Modes], combined: Spectrum, negligible: Any
) -> Concern | None:
    if (highest := combined.eigenvalues[-1]) < 0:
        return mode_concern(scheme, modes, combined)
    return Concern(
        f"it lies at {highest:+.3f} hartree, so only the box holds its electrons",
        "The energy depends on the box, as it does for most anions in this model.",
        heading="The highest level is unbound",
    )


def _result(combined: Spectrum, grid: Grid, report: Report, comm: MPI.Comm) -> KohnShamResult:
    orbitals = eigen_result(combined, grid, report, comm).eigenfunctions
    return KohnShamResult(combined.eigenvalues, orbitals, report, combined.energies)
