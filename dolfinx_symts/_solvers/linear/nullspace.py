"""Floating problems, to whose solution a constant or a rigid motion can be added."""

import itertools
import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_symts._parallel.collective import anywhere, largest, summed
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.operator import Operator, plain_mass
from dolfinx_symts._tensor.arrays import Array, pick, products
from dolfinx_symts._tensor.checks import one_of
from dolfinx_symts._tensor.functions.alignment import inverse_square_root, rotated
from dolfinx_symts._tensor.grids.space import SpaceKind

KINDS = (None, "constant", "rigid")
_FREE = 1e-10  # a mode of size one that is this small on the fixed nodes is not held by them
_ROW_NOISE = 1e-14  # the round-off of a row's product with a mode, relative to the diagonal
_WIDTH_NOISE = 10  # how often the round-off of the cell sizes enters the product with a rotation


@dataclass(frozen=True, eq=False)
class NullSpace:
    """L2-orthonormal modes Z on the owned nodes, with W = MZ. Every method is collective.

    Adding sWWᵀ makes the operator regular. The solution then balances the load less its part
    along W, whether the operator is symmetric or not.
    """

    slab: Slab
    modes: Array
    duals: Array

    def parts(self, owned: Array) -> Array:
        """Return the L2 products of a function with the modes."""
        return summed(self.slab.comm, np.tensordot(self.duals, owned, owned.ndim))

    def penalty(self, owned: Array) -> Array:
        """Apply WWᵀ."""
        return np.tensordot(self.parts(owned), self.duals, 1)

    def without(self, owned: Array) -> Array:
        """Return the part of a function that is L2-orthogonal to the modes."""
        return np.asarray(owned - np.tensordot(self.parts(owned), self.modes, 1))

    def share_of(self, load: Array, removed: Array) -> float:
        """Return how much of a load the part ``removed`` along W is."""
        sizes = summed(self.slab.comm, np.tensordot(np.abs(self.modes), np.abs(load), load.ndim))
        return float(np.linalg.norm(removed) / (np.linalg.norm(sizes) or 1))

    def require_of(self, operator: Operator, free: Array) -> None:
        """Refuse an operator that does not annihilate the modes."""
        if len(_annihilated(self.modes, operator, free)) < len(self.modes):
            raise ValueError(
                "The operator does not have the given nullspace: a reaction, a Robin term or the "
                "like holds the solution in place. Leave nullspace out, or name the right one."
            )


def check_nullspace_kind(nullspace: str | None, kind: SpaceKind, dim: int) -> None:
    """Refuse a null space that this kind of function does not have."""
    one_of(nullspace, KINDS, "nullspace")
    if nullspace == "rigid" and kind.shape != (dim,):
        raise ValueError(f'nullspace="rigid" is for displacements, which need shape=({dim},).')


def null_space(name: str | None, slab: Slab, fixed: Array) -> NullSpace | None:
    """Return the modes of that name which the conditions leave free. Collective."""
    if name is None:
        return None
    modes = _free_modes(slab, fixed, name == "rigid")
    if not len(modes):
        raise ValueError(
            f'The Dirichlet conditions leave no "{name}" null space. By default the solution is '
            "zero on the boundary: pass bcs=None for a floating problem, or leave nullspace out."
        )
    mass = plain_mass(slab)
    duals = np.array([mass.apply(each).real for each in modes])
    rotation = inverse_square_root(summed(slab.comm, products(modes, duals)))
    return NullSpace(slab, rotated(modes, rotation), rotated(duals, rotation))


def refuse_floating(operator: Operator, fixed: Array, given: NullSpace | None) -> None:
    """Refuse a constant or rigid null vector that was not announced. Collective."""
    slab = operator.slab
    is_displacement = slab.kind.shape == (len(slab.axes),)
    found = _annihilated(_free_modes(slab, fixed, is_displacement), operator, ~fixed)
    if len(found) > (0 if given is None else len(given.modes)):
        added = "a rigid motion" if is_displacement else "any constant"
        name = '"rigid"' if is_displacement else '"constant"'
        raise ValueError(
            f"The operator is singular: as in a pure Neumann problem, {added} can be added to the "
            f"solution. Pass nullspace={name}, or add a Dirichlet condition, a Robin term or a "
            "reaction term."
        )


def _free_modes(slab: Slab, fixed: Array, with_rotations: bool) -> Array:
    """Return the translations and rotations that vanish on the fixed nodes."""
    walled = [k for k in range(len(slab.axes)) if k not in slab.kind.periodic]
    planes = list(itertools.combinations(walled, 2)) if with_rotations else []
    is_held = any(any(axis.trim) for axis in slab.axes) or (
        slab.components == 1 and anywhere(slab.comm, fixed.any())
    )
    if is_held:
        return np.zeros((0, *slab.owned_shape))
    size = max(np.ptp(axis.vertices) for axis in slab.axes)
    centred = [(axis.nodes - axis.vertices[[0, -1]].mean()) / size for axis in slab.axes]
    x = np.ix_(*pick(centred, slab.owned))
    modes = np.zeros((slab.components + len(planes), *slab.owned_shape))
    for c in range(slab.components):
        modes[c, c] = 1
    for mode, (i, j) in zip(modes[slab.components :], planes, strict=True):
        mode[i], mode[j] = -x[j], x[i]
    return rotated(modes, _null_vectors(slab.comm, modes[:, fixed], _FREE))


def _annihilated(modes: Array, operator: Operator, free: Array) -> Array:
    """Return the mixtures of modes whose products with the operator are round-off."""
    if not len(modes):
        return modes
    slab = operator.slab
    modes = np.array([each / largest(slab.comm, each) for each in modes])
    # The kernels' row sums are exactly zero where they should be.
    images = [operator.row_sums] if slab.components == 1 else list(map(operator.apply, modes))
    residuals = np.array([each[free] for each in images]) / (
        np.abs(operator.diagonal[free]) + np.finfo(float).tiny ** 0.5
    )
    amplified = max(np.abs(a.vertices).max() / a.widths.min() for a in slab.axes)
    noise = 1.0 if slab.components == 1 else _WIDTH_NOISE * amplified
    return _null_vectors(
        slab.comm, residuals, _ROW_NOISE * noise * math.sqrt(math.prod(slab.shape))
    ).T


def _null_vectors(comm: MPI.Comm, rows: Array, tolerance: float) -> Array:
    """Return, as columns, the mixtures of distributed rows that are below a tolerance."""
    count = len(rows)
    triangles = comm.allgather(
        np.linalg.qr(np.vstack([rows.T, np.zeros((count, count))]), mode="r")
    )
    _, sizes, directions = np.linalg.svd(np.vstack(triangles), full_matrices=False)
    return np.asarray(comm.bcast(directions[sizes <= tolerance].conj().T))
