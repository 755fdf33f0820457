"""First guesses from the earlier solutions with one operator, as in a loop over time steps.

The method is from Paul Fischer, Comput. Methods Appl. Mech. Engrg. 163 (1998), 193-204.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_symts._parallel.collective import summed
from dolfinx_symts._tensor.arrays import Array

_MOST = 24  # pairs of vectors, which take less room than the basis of GMRES
_NEW = 1e-12  # a smaller part of a load is mostly round-off


class EarlierSolutions:
    """Keeps an orthonormal basis of the loads so far, with their solutions. All is collective."""

    def __init__(self, comm: MPI.Comm, like: Array) -> None:
        self._comm, self._count = comm, 0
        self._loads, self._solutions = np.empty((2, _MOST, like.size), like.dtype)

    def guess(self, load: Array) -> Array | None:
        """Return the solution for the part of a load that the earlier ones span."""
        if not self._count:
            return None
        return (self._parts(load.ravel()) @ self._solutions[: self._count]).reshape(load.shape)

    def add(self, load: Array, solution: Array) -> None:
        """Take a load and its solution. A basis that is full starts again."""
        self._count %= _MOST
        count, size, load, solution = self._count, self._norm(load), load.ravel(), solution.ravel()
        for _ in range(2):  # one pass leaves round-off, which is large beside a small remainder
            parts = self._parts(load)
            load = load - parts @ self._loads[:count]
            solution = solution - parts @ self._solutions[:count]
        if (left := self._norm(load)) > _NEW * size:
            self._loads[count], self._solutions[count] = load / left, solution / left
            self._count += 1

    def _parts(self, load: Array) -> Array:
        return summed(self._comm, np.conj(self._loads[: self._count] @ load.conj()))

    def _norm(self, load: Array) -> float:
        return float(np.sqrt(self._comm.allreduce(np.vdot(load, load).real)))
