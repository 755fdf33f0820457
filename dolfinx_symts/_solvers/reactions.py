"""The residual on the constrained nodes, face by face."""

from collections.abc import Mapping

import numpy as np

from dolfinx_symts._parallel.collective import summed
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.system import Boundary
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.faces import Face, all_faces


def reactions_of(residual: Array, boundary: Boundary, slab: Slab) -> Array:
    """Return the sum for each ``[axis, side, component]``; NaN without a condition. Collective.

    A node on an edge is shared by those of its faces that are held. If none is, as under a support
    along that edge alone, it is shared by all of them.
    """
    faces = all_faces(len(slab.axes), slab.kind.periodic)
    across = tuple(range(1, residual.ndim))
    windows = {face: (slice(None), *slab.on_face(face)) for face in faces}

    # Count the faces that touch each node, and those of them that are held.
    touching, holding = np.zeros((2, *residual.shape), np.int8)
    for window in windows.values():
        touching[window] += 1
    held = boundary.held
    if held is None:
        held = _held(boundary.fixed, touching, windows, slab)
    for face, window in windows.items():
        holding[window] += np.expand_dims(held[face], across)

    # Add up each face's shares of the residual, and the shares themselves.
    sums = np.zeros((2, *held.shape), residual.dtype)
    for face, window in windows.items():
        own = np.expand_dims(held[face], across) / np.maximum(holding[window], 1)
        shares = np.where(holding[window] > 0, own, 1 / touching[window]) * boundary.fixed[window]
        sums[:, *face] = np.sum(shares * residual[window], axis=across), shares.sum(axis=across)
    totals, counts = summed(slab.comm, sums)
    return np.where(counts != 0, totals, np.nan)


def _held(
    fixed: Array, touching: Array, windows: Mapping[Face, tuple[slice, ...]], slab: Slab
) -> Array:
    """A face is held if a node in its interior is, or if it has none and all its nodes are."""
    counts = np.zeros((3, len(slab.axes), 2, slab.components), int)
    for face, window in windows.items():
        inner = touching[window] == 1
        masks = np.array([inner, inner & fixed[window], ~fixed[window]])
        counts[:, *face] = masks.sum(axis=tuple(range(2, masks.ndim)))
    inner, inner_fixed, free = summed(slab.comm, counts)
    return np.where(inner > 0, inner_fixed > 0, free == 0)
