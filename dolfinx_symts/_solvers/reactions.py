"""The residual on the constrained nodes, face by face."""

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import anywhere, shared_errors, summed
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.body_reactions import body_reactions, flux_terms
from dolfinx_symts._solvers.operator import Integrals
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.axis import Axis
from dolfinx_symts._tensor.grids.faces import Face, all_faces
from dolfinx_symts._tensor.kernels.kernel import Kernel
from dolfinx_symts._tensor.kernels.terms import Quadrature


def reactions_of(system: GridSystem, residual: Array, solution: Array | None = None) -> Array:
    """Return the sum for each ``[axis, side, component]``; NaN without a condition. Collective.

    A linear problem passes its ``solution``; in a nonlinear one the load is the residual.

    Where held faces meet, each gets its own flux, and they share what is left of the residual by
    their areas. A node on no held face, as under a support along an edge, counts for all it is on.
    """
    slab = system.slab
    if slab.layout is not None:
        return body_reactions(system, residual, solution)
    fixed = system.boundary.fixed
    faces = all_faces(len(slab.axes), slab.kind.periodic)
    across = tuple(range(1, residual.ndim))
    windows = {face: (slice(None), *slab.on_face(face)) for face in faces}

    # Find the faces that share each fixed node.
    touching, holding = np.zeros((2, *residual.shape), np.int8)
    for window in windows.values():
        touching[window] += 1
    held = system.boundary.held
    if held is None:
        held = _held(fixed, touching, windows, slab)
    is_held = {face: np.expand_dims(held[face], across) for face in faces}
    for face, window in windows.items():
        holding[window] += is_held[face]
    shares = {
        face: fixed[window] & (is_held[face] | (holding[window] == 0))
        for face, window in windows.items()
    }

    # Take their own fluxes off the residual. A node's area is its volume over its depth.
    has_edges = anywhere(slab.comm, np.any(holding > 1))
    fluxes = _fluxes(system, solution, windows) if has_edges else {}
    areas = {face: shares[face] / slab.axes[face.axis].integrals[-face.side] for face in faces}
    remainder = residual.copy()
    total_areas = np.zeros(residual.shape)
    for face, window in windows.items():
        fluxes[face] = np.where(shares[face] & (holding[window] > 1), fluxes.get(face, 0), 0)
        remainder[window] -= fluxes[face]
        total_areas[window] += areas[face]

    sums = np.zeros((2, *held.shape), residual.dtype)
    for face, window in windows.items():
        parts = areas[face] / np.where(shares[face], total_areas[window], 1)
        nodal = fluxes[face] + parts * remainder[window]
        sums[:, *face] = nodal.sum(axis=across), parts.sum(axis=across)
    totals, counts = summed(slab.comm, sums)
    return np.where(counts != 0, totals, np.nan)


def _fluxes(
    system: GridSystem, solution: Array | None, windows: Mapping[Face, tuple[slice, ...]]
) -> dict[Face, Array]:
    """Return the integrals of the outward flux against the basis functions on each face."""
    slab = system.slab
    closed = None if solution is None else slab.spread(np.asarray(solution, PETSc.ScalarType))
    found = {}
    for face, window in windows.items():
        # Only the layer of cells beside the face has a share.
        nodal = np.zeros(slab.closed_shape, PETSc.ScalarType)
        nodes = slab.axes[0].degree + 1
        side = slice(-nodes, None) if face.side else slice(nodes)
        layer = (slice(None),) * (1 + face.axis) + (side,)
        with shared_errors(slab.comm):
            if kernel := _face_kernel(system.load.integrals, face):
                nodal[layer] = kernel.load(nodal.dtype) * (1 if closed is None else -1)
            if closed is not None and (kernel := _face_kernel(system.operator.integrals, face)):
                nodal[layer] += kernel.apply(closed[layer])

        # A coefficient may be singular on the boundary.
        found[face] = np.nan_to_num(slab.add_up(nodal)[window], posinf=0, neginf=0)
    return found


def _face_kernel(integrals: Integrals, face: Face) -> Kernel | None:
    """Return the terms that integration by parts leaves on a face, for the cells beside it."""
    slab = integrals.slab
    found, data = flux_terms(integrals, face)
    if slab.is_empty or not found:
        return None
    whole = slab.quadrature()
    axes = list(whole.axes)
    vertices = axes[face.axis].vertices
    axes[face.axis] = Axis(vertices[-2:] if face.side else vertices[:2], axes[0].degree)
    return Kernel(Quadrature(axes, whole.box), found, data, slab.components)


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
