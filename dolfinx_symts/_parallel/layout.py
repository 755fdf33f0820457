"""Which nodes of a tensor grid a rank holds."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_symts._parallel.collective import summed
from dolfinx_symts._tensor.arrays import Array


@dataclass(frozen=True, eq=False)
class Layout:
    """Entry j of this rank's part of a vector belongs to node ``positions[:, j]`` of the grid."""

    comm: MPI.Comm
    shape: tuple[int, ...]
    positions: Array

    def gather(self, local: Array) -> Array:
        """Return the values at all nodes, indexed by axis, on every rank. Collective."""
        whole = np.zeros(self.shape + local.shape[1:], local.dtype)
        whole[tuple(self.positions)] = local
        return summed(self.comm, whole)

    def local(self, whole: Array) -> Array:
        """Return this rank's part of values at all nodes."""
        return np.asarray(whole[tuple(self.positions)])

    def on_boundary(self) -> Array:
        """Mark the entries on the boundary of the box."""
        last = np.subtract(self.shape, 1)[:, None]
        return np.asarray(((self.positions == 0) | (self.positions == last)).any(axis=0))


def slab_order(sizes: Sequence[int]) -> tuple[int, ...]:
    """Return the axes with the longest one first: the one that is cut among the ranks."""
    longest = int(np.argmax(sizes))
    return (longest, *(k for k in range(len(sizes)) if k != longest))
