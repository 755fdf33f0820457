"""Moving numbered rows between any distribution and consecutive ranges."""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_symts._tensor.arrays import Array


class Route:
    """Takes rows to the rank whose range has their number, and back. All is collective.

    Rank r has the range from ``bounds[r]`` up to ``bounds[r + 1]``. Each number occurs once.
    """

    def __init__(self, comm: MPI.Comm, numbers: Array, bounds: Array) -> None:
        owners = np.searchsorted(bounds, numbers, side="right") - 1
        self._comm = comm
        self._order = np.argsort(owners, kind="stable")
        self._sent = np.bincount(owners, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        arrived = self._exchange(numbers[self._order], self._sent, self._received)
        self._places = arrived - bounds[comm.rank]

    def forward(self, rows: Array) -> Array:
        """Return the rows of this rank's range, in the order of their numbers."""
        return _placed(self._exchange(rows[self._order], self._sent, self._received), self._places)

    def back(self, rows: Array) -> Array:
        """Undo `forward`."""
        return _placed(self._exchange(rows[self._places], self._received, self._sent), self._order)

    def _exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        if self._comm.size == 1:
            return rows
        width = math.prod(rows.shape[1:])
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width], [arrived, received * width]
        )
        return arrived


def _placed(rows: Array, places: Array) -> Array:
    placed = np.empty(rows.shape, rows.dtype)
    placed[places] = rows
    return placed
