"""Aligning and combining the eigenvectors of different grids.

An eigenvector is fixed only up to its phase, and a multiple eigenvalue splits on a grid that is
fine along one axis. So each grid's eigenvectors are first rotated towards the coarse ones, and
its eigenvalues, as a matrix, with them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from dolfinx_symts._tensor.arrays import Array, apply_kronecker
from dolfinx_symts._tensor.axis import Axis, Basis, gauss_rule, projection_matrix
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.ordering import Permutation, permuted

_MINIMUM_COSINE = 0.7
_SAME_EIGENVALUE = 1e-8


@dataclass(frozen=True, eq=False)
class Modes:
    """Eigenpairs on one grid: ``vectors[j]`` are m-orthonormal, and ``duals[j]`` is M times it."""

    axes: tuple[Axis, ...]
    eigenvalues: Array
    vectors: Array
    duals: Array
    following: float | None = None
    """Roughly the next eigenvalue, if it was looked for."""
    spacing: float = 0.0
    """The order of the distance between the lowest eigenvalues."""
    least_potential: float = -np.inf
    least_avoided_potential: float = np.inf
    """The same among the nodes at which all eigenfunctions are small."""

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def __getitem__(self, which: slice | Array) -> "Modes":
        parts = self.eigenvalues[which], self.vectors[which], self.duals[which]
        return Modes(self.axes, *parts, spacing=self.spacing)

    @property
    def values(self) -> Array:
        """The density of the eigenfunctions, which does not depend on their basis."""
        return np.asarray(np.sum(np.abs(self.vectors) ** 2, axis=0))

    @property
    def functions(self) -> Component:
        """The eigenfunctions."""
        return Component(self.axes, self.vectors)

    def permuted(self, sigma: Permutation) -> "Modes":
        """Apply R_σ to every eigenfunction."""
        order = (0, *(1 + k for k in sigma))
        vectors, duals = self.vectors.transpose(order), self.duals.transpose(order)
        return replace(self, axes=permuted(self.axes, sigma), vectors=vectors, duals=duals)

    def duals_on(self, axes: Sequence[Basis]) -> Array:
        """Return the m-products of the eigenfunctions with the basis functions of another grid.

        Those are projected and not interpolated, which would alias if the grids are not nested.
        """
        pairs = zip(self.axes, axes, strict=True)
        return apply_kronecker([projection_matrix(*pair).T for pair in pairs], self.duals)


@dataclass(frozen=True, eq=False)
class Alignment:
    """The modes of one grid that stand for the coarse ones, and the eigenvalues of the rest.

    An overlap holds m-products with the coarse modes, one column for each.
    """

    modes: Modes
    overlap: Array
    unmatched: Array
    unmatched_overlap: Array

    @property
    def matches(self) -> bool:
        """Whether the two sets of modes approximate the same eigenspaces."""
        rows, columns = self.overlap.shape
        return rows == columns and scipy.linalg.svdvals(self.overlap).min() >= _MINIMUM_COSINE

    @cached_property
    def rotation(self) -> Array:
        """The unitary matrix Q that brings the modes closest to the coarse ones."""
        return np.asarray(scipy.linalg.polar(self.overlap)[0])


def align(modes: Modes, coarse: Modes) -> Alignment:
    """Pick the modes that span the coarse ones best."""
    overlap = products(modes.duals_on(coarse.axes), coarse.vectors)
    ranking = np.argsort(-np.linalg.norm(overlap, axis=1), kind="stable")
    best, rest = np.sort(ranking[: len(coarse)]), ranking[len(coarse) :]
    return Alignment(modes[best], overlap[best], modes.eigenvalues[rest], overlap[rest])


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Combined eigenpairs. Each of the ``parts`` holds one grid's share of every function."""

    eigenvalues: Array
    weights: Sequence[float]
    parts: Sequence[Component]
    spacing: float = 0.0
    energies: Mapping[str, float] = field(default_factory=dict)

    def rotated(self, rotation: Array) -> "Spectrum":
        """Replace the functions by the mixtures that the columns of ``rotation`` give."""
        parts = [Component(each.axes, rotated(each.values, rotation)) for each in self.parts]
        return replace(self, parts=parts)

    def functions(self) -> list[Combination]:
        """Return each eigenfunction."""
        return [
            Combination.of(self.weights, (Component(p.axes, p.values[j]) for p in self.parts))
            for j in range(len(self.eigenvalues))
        ]

    def canonical(self) -> "Spectrum":
        """Fix each phase, and the basis of each eigenspace, whatever the solver returned."""
        return self.rotated(_canonical_rotation(self.eigenvalues, _moments(self.parts[0])))


def combine_modes(weights: Sequence[float], alignments: Sequence[Alignment]) -> Spectrum:
    """Combine the rotated vectors and the matrices QᴴΛQ, and diagonalise the sum."""
    total = sum(
        weight * (each.rotation.conj().T * each.modes.eigenvalues) @ each.rotation
        for weight, each in zip(weights, alignments, strict=True)
    )
    eigenvalues, basis = scipy.linalg.eigh(total)
    parts = [
        Component(each.modes.axes, rotated(each.modes.vectors, each.rotation @ basis))
        for each in alignments
    ]
    return Spectrum(eigenvalues, weights, parts, alignments[0].modes.spacing).canonical()


def _canonical_rotation(eigenvalues: Array, moments: Array) -> Array:
    """Make the moments of each eigenspace triangular, with a positive diagonal.

    ``moments[i, j]`` is functional i of eigenfunction j.
    """
    scale = max(np.ptp(eigenvalues), np.abs(eigenvalues).max())
    ends = np.flatnonzero(np.diff(eigenvalues) > _SAME_EIGENVALUE * scale) + 1
    rotations = []
    for cluster in np.split(np.arange(len(eigenvalues)), ends):
        unitary, triangle = scipy.linalg.qr(moments[: len(cluster), cluster].conj().T)
        diagonal = np.diag(triangle)
        phases = np.exp(1j * np.angle(diagonal))
        rotations.append(unitary * (phases if np.iscomplexobj(moments) else phases.real))
    return np.asarray(scipy.linalg.block_diag(*rotations))


def _moments(modes: Component) -> Array:
    """Integrate the modes against positive functions that share no symmetry with the box.

    Unlike a point value or the plain integral, these vanish neither for odd modes nor on a
    nodal surface, and they hardly depend on the grid.
    """
    rules = [gauss_rule(axis.vertices, axis.degree + 1) for axis in modes.axes]
    moments = []
    for rates in np.random.default_rng(0).uniform(-4, 4, (len(modes.values), len(modes.axes))):
        rows = [
            (weights * np.exp(rate * (x - x.mean()) / weights.sum()))[None] @ axis.matrix(x)
            for rate, axis, (x, weights) in zip(rates, modes.axes, rules, strict=True)
        ]
        moments.append(apply_kronecker(rows, modes.values).ravel())
    return np.array(moments)


def rotated(functions: Array, rotation: Array) -> Array:
    """Return the functions whose coefficients are the columns of ``rotation``."""
    return np.tensordot(rotation, functions, axes=(0, 0))


def inverse_square_root(gram: Array) -> Array:
    """Return the rotation that makes functions orthonormal while moving them least."""
    values, vectors = scipy.linalg.eigh(gram)
    return np.asarray((vectors / np.sqrt(values)) @ vectors.conj().T)


def products(left: Array, right: Array) -> Array:
    """Return the dot products of two stacks of arrays, the left one conjugated."""
    return np.asarray(left.reshape(len(left), -1).conj() @ right.reshape(len(right), -1).T)
