"""The residual on the constrained nodes of a body, for each facet of its regions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import shared_errors
from dolfinx_symts._solvers.operator import Integrals
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._tensor.arrays import Array, apply_kronecker
from dolfinx_symts._tensor.bodies.chart import BodyName
from dolfinx_symts._tensor.bodies.on_grid import region_field, region_integrals
from dolfinx_symts._tensor.grids.faces import Face, all_faces
from dolfinx_symts._tensor.kernels.expression import Symbol, call, multiply, symbol
from dolfinx_symts._tensor.kernels.kernel import Kernel
from dolfinx_symts._tensor.kernels.quadrature import Data
from dolfinx_symts._tensor.kernels.terms import Slot, Term

_HELD = BodyName("held")


def body_reactions(system: GridSystem, residual: Array, solution: Array | None) -> Array:
    """Return the sums at ``[axis, side, *region, component]``; NaN without a condition. Collective.

    The rules for shared nodes are those of `reactions_of`.
    """
    slab = system.slab
    layout = slab.layout
    assert layout is not None
    shape = (slab.components, *(axis.size for axis in slab.axes))
    fixed = slab.gather((system.boundary.fixed & slab.inside).view(np.int8)).reshape(shape) > 0
    found = np.full((layout.dim, 2, slab.components, *layout.labels.shape), np.nan, residual.dtype)
    if not fixed.any():
        return np.moveaxis(found, 2, -1)
    remainder = slab.gather_dual(residual).reshape(shape) * fixed
    integrals = {face: region_integrals(layout, slab.axes, face) for face in all_faces(layout.dim)}
    exposed = np.isin(layout.surfaces, layout.markers(None, slab.kind.periodic))[:, :, None]
    held = system.boundary.held
    if held is None:
        held = exposed & _held_facets(fixed, integrals)

    # The held facets go first. Nodes that lie on none of them count for all facets that they touch.
    for facets in held, np.broadcast_to(exposed, held.shape):
        faces = [face for face in integrals if facets[face].any()]
        areas = {
            face: apply_kronecker(integrals[face], facets[face] * 1.0) * fixed for face in faces
        }
        total = sum(areas.values(), start=np.zeros(shape))
        is_shared = sum((area > 0 for area in areas.values()), start=np.zeros(shape, int)) > 1
        fluxes: dict[Face, Any] = dict.fromkeys(faces, 0.0)
        for face in faces if facets is held else ():
            if np.any(is_shared & (areas[face] > 0)):
                fluxes[face] = is_shared * _flux(system, solution, face, facets[face]).reshape(
                    shape
                )
        shared = (remainder - sum(fluxes.values())) / np.where(total > 0, total, np.inf)
        for face in faces:
            density = shared + fluxes[face] / np.where(areas[face] > 0, areas[face], np.inf)
            transposed = [matrix.T for matrix in integrals[face]]
            sums = apply_kronecker(transposed, density)
            has_share = facets[face] & (apply_kronecker(transposed, areas[face]) > 0)
            found[face] = np.where(has_share, np.nan_to_num(found[face]) + sums, found[face])
        fixed &= total == 0
        remainder *= fixed
        if not fixed.any():
            break
    return np.moveaxis(found, 2, -1)


def flux_terms(integrals: Integrals, face: Face) -> tuple[list[Term], Data]:
    """Return the terms that integration by parts leaves on a face, and their data."""
    terms, data = (
        integrals.lowering()[:2] if integrals.lowering else (integrals.terms, integrals.data)
    )
    found = [term for term in terms if term.face == face]
    for term in terms:
        if term.face is None and term.test.derivative == face.axis:
            outward = multiply(1.0 if face.side else -1.0, term.coefficient)
            found.append(
                replace(term, coefficient=outward, test=Slot(term.test.component), face=face)
            )
    return found, data


def _held_facets(fixed: Array, integrals: Mapping[Face, Sequence[Array]]) -> Array:
    """A facet is held if a node in its interior is, or if it has none and all its nodes are."""
    held = []
    for face, matrices in integrals.items():
        touching = [(matrix > 0).T * 1.0 for matrix in matrices]
        inner = [
            own if k == face.axis else own * np.roll(own, 1, axis=1) * np.roll(own, -1, axis=1)
            for k, own in enumerate(touching)
        ]
        for k, own in enumerate(inner):
            own[:, [0, -1]] *= k == face.axis
        has_inner = apply_kronecker(inner, np.ones(fixed.shape)) > 0
        is_whole = apply_kronecker(touching, ~fixed * 1.0) == 0
        held.append(np.where(has_inner, apply_kronecker(inner, fixed * 1.0) > 0, is_whole))
    return np.reshape(held, (-1, 2, *held[0].shape))


def _flux(system: GridSystem, solution: Array | None, face: Face, facets: Array) -> Array:
    """Return the integrals of the outward flux through some facets against the basis functions."""
    slab = system.slab
    assert slab.layout is not None
    marks: Data = {_HELD: region_field(slab.layout, facets)}

    def kernel(integrals: Integrals) -> Kernel | None:
        terms, data = flux_terms(integrals, face)
        marked = []
        for term in terms:
            is_held = symbol(Symbol(_HELD, term.test.component), range(len(slab.axes)))
            marked.append(replace(term, coefficient=call(np.where, is_held, term.coefficient, 0.0)))
        return replace(integrals, terms=marked, data={**data, **marks}, compiler=None).kernel()

    closed = None if solution is None else slab.spread(np.asarray(solution, PETSc.ScalarType))
    nodal = np.zeros(slab.closed_shape, PETSc.ScalarType)
    with shared_errors(slab.comm):
        if load := kernel(system.load.integrals):
            nodal += load.load(nodal.dtype) * (1 if closed is None else -1)
        if closed is not None and (operator := kernel(system.operator.integrals)):
            nodal += operator.apply(closed)
    return np.nan_to_num(slab.gather_dual(slab.add_up(nodal)), posinf=0, neginf=0)
