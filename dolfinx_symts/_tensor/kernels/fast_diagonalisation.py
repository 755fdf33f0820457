"""The inverse of a separable operator, by fast diagonalisation.

See R. E. Lynch, J. R. Rice and D. H. Thomas, "Direct solution of partial difference equations by
tensor product methods", Numer. Math. 6 (1964), 185-199.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import lapack

from dolfinx_symts._tensor.arrays import Array, apply_kronecker, short_runs

_DENSE_SIZE = 200
"""Up to this size LAPACK finds all eigenpairs of an axis sooner than ARPACK finds a few."""

_SHORT_AXIS = 100
"""Up to this size two dense transforms are quicker than LAPACK's banded solve."""


class FastDiagonalisation:
    """Solves with ``P = sum_k M_0 ⊗ ... ⊗ K_k ⊗ ... ⊗ M_last + shift M``, all real symmetric.

    Every axis but the first is diagonalised. That leaves one banded system along the first axis
    for each combination of modes (a *line*), so the first axis should be the longest. The three
    steps are separate because they are distributed differently under MPI.
    """

    def __init__(
        self, stiffness: Sequence[scipy.sparse.csr_array], mass: Sequence[scipy.sparse.csr_array]
    ) -> None:
        # Diagonalise all axes but the first.
        pairs = [
            scipy.linalg.eigh(K.toarray(), M.toarray(), check_finite=False)
            for K, M in zip(stiffness[1:], mass[1:], strict=True)
        ]
        self._spectra, self._modes = zip(*pairs, strict=True)
        self._line_shifts = np.ravel(sum(np.ix_(*self._spectra)))
        runs = short_runs([len(mode) for mode in self._modes])
        self._transforms = [reduce(np.kron, self._modes[run]) for run in runs]
        self._first = stiffness[0], mass[0]

        # A periodic axis is banded too, once its nodes are taken from both ends in turn.
        size = mass[0].shape[0]
        self._zigzag = None
        ordered = list(self._first)
        if size > _SHORT_AXIS and mass[0][[0], [size - 1]].any():
            self._zigzag = np.argsort(np.minimum(np.arange(size), np.arange(size)[::-1] + 0.5))
            ordered = [matrix[self._zigzag][:, self._zigzag] for matrix in ordered]
        self._stiffness, self._mass = _lower_bands(ordered)
        self._first_modes: tuple[Array, Array] = np.empty(0), np.empty(0)

    @property
    def is_clearly_definite(self) -> bool:
        """Whether the lowest eigenvalue is positive by a good part of the other axes' spacing."""
        spreads = _spreads(self._spectra)
        if not spreads:
            return False
        return self._is_below_first_axis(1e-4 * min(spreads) - self._line_shifts.min())

    @cached_property
    def spacing(self) -> float:
        """The order of the distance between the lowest eigenvalues."""
        spectra = [self._lowest_on_first_axis(4)[0], *self._spectra]
        spreads = _spreads(spectra)

        # The fourth eigenvalue of an interval lies 15 times the first above it.
        return float(min(spreads, default=0) / 15 or np.abs(self._line_shifts).max() or 1.0)

    @cached_property
    def lowest(self) -> float:
        """The lowest eigenvalue."""
        return float(self._lowest_on_first_axis(4)[0][0] + self._line_shifts.min())

    def lowest_modes(self, count: int) -> list[tuple[float, list[Array]]]:
        """Return the lowest eigenvalues, each with the factors of its eigenvector."""
        first, first_modes = self._lowest_on_first_axis(count)
        lines = np.argsort(self._line_shifts, kind="stable")[:count]
        values = first[:, None] + self._line_shifts[lines]
        found = []
        for index in np.argsort(values, axis=None, kind="stable")[:count]:
            along, line = np.unravel_index(index, values.shape)
            across = np.unravel_index(lines[line], [len(spectrum) for spectrum in self._spectra])
            factors = [modes[:, j] for modes, j in zip(self._modes, across, strict=True)]
            found.append((float(values[along, line]), [first_modes[:, along], *factors]))
        return found

    def _lowest_on_first_axis(self, count: int) -> tuple[Array, Array]:
        (K, M) = self._first
        size = self._mass.shape[1]
        if len(self._first_modes[0]) < min(count, size):
            if size <= max(_DENSE_SIZE, 4 * count):
                self._first_modes = scipy.linalg.eigh(K.toarray(), M.toarray())
            else:
                start = np.random.default_rng(0).random(size)
                # ARPACK has absolute tolerances, so it gets matrices of order one.
                k = np.abs(self._stiffness[0]).max()
                m = self._mass[0].max()
                values, vectors = scipy.sparse.linalg.eigsh(
                    K.tocsc() / k, count, M.tocsc() / m, self._bound() * m / k, v0=start
                )
                values = values * k / m
                vectors = vectors / math.sqrt(m)
                self._first_modes = np.sort(values), vectors[:, np.argsort(values)]
        return self._first_modes[0][:count], self._first_modes[1][:, :count]

    def _bound(self) -> float:
        """Return a value just below the spectrum of the first axis, by bisection."""
        ratios = self._stiffness[0] / self._mass[0]
        high = float(ratios.min())
        unit = float(np.ptp(ratios) + np.abs(ratios).max())
        close = max(float(np.abs(ratios).min()) / len(ratios) ** 2, 1e-14 * unit, 1e-300)
        step = close
        while not self._is_below_first_axis(high - step):
            step *= 16
        low = high - step
        for _ in range(math.ceil(math.log2(step / close))):
            middle = (low + high) / 2
            low, high = (middle, high) if self._is_below_first_axis(middle) else (low, middle)
        return low - close

    def _is_below_first_axis(self, value: float) -> bool:
        return bool(lapack.dpbtrf(self._stiffness - value * self._mass, lower=1)[1] == 0)

    def factor(self, shift: float = 0.0, lines: slice = slice(None)) -> None:
        """Factorise the banded systems of these lines, laid end to end as one."""
        shifts = self._line_shifts[lines] + shift
        width = len(self._mass) - 1
        self._solve: Callable[[Array], Any]
        if not len(shifts):
            return
        if (size := self._mass.shape[1]) <= _SHORT_AXIS:
            spectrum, modes = self._lowest_on_first_axis(size)
            with np.errstate(divide="ignore"):
                factors = 1 / (shifts[:, None] + spectrum)
            self._solve = lambda values: [(values.reshape(-1, size) @ modes * factors) @ modes.T]
            return

        def bands() -> Array:  # LAPACK wants them in Fortran order.
            return np.reshape(
                shifts[:, None, None] * self._mass.T + self._stiffness.T, (-1, width + 1)
            ).T

        if width == 1:
            diagonal, below = bands()
            diagonal, below, failed = lapack.dpttrf(diagonal, below[:-1])
            self._solve = partial(lapack.dpttrs, diagonal, below)
        else:
            cholesky, failed = lapack.dpbtrf(bands(), lower=1, overwrite_ab=True)
            self._solve = partial(lapack.dpbtrs, cholesky, lower=1)
        if failed:
            lower = bands()
            whole = np.zeros((3 * width + 1, lower.shape[1]), order="F")  # Pivoting needs the room.
            whole[2 * width :] = lower
            for k in range(1, width + 1):
                whole[2 * width - k, k:] = lower[k, :-k]
            lu, pivots, _ = lapack.dgbtrf(whole, width, width, overwrite_ab=True)
            self._solve = lambda values: lapack.dgbtrs(lu, width, width, values, pivots)

    def to_modes(self, values: Array) -> Array:
        """Transform all axes but the first, for any range of the first."""
        return self._transformed([transform.T for transform in self._transforms], values)

    def from_modes(self, values: Array) -> Array:
        """Apply the transpose of `to_modes`."""
        return self._transformed(self._transforms, values)

    def _transformed(self, matrices: Sequence[Array], values: Array) -> Array:
        joined = values.reshape(len(values), *map(len, matrices))
        return apply_kronecker(matrices, joined).reshape(values.shape)

    def solve_lines(self, values: Array) -> Array:
        """Solve along the factorised lines, which ``values`` holds one after another."""
        if values.size == 0:
            return values
        if np.iscomplexobj(values):
            return self.solve_lines(values.real) + 1j * self.solve_lines(values.imag)
        if self._zigzag is None:
            return np.reshape(self._solve(values.ravel())[0], values.shape)
        ordered = values[..., self._zigzag]
        return np.reshape(self._solve(ordered.ravel())[0], values.shape)[
            ..., np.argsort(self._zigzag)
        ]

    def solve(self, values: Array) -> Array:
        """Take all three steps in one process."""
        lines = self.solve_lines(np.moveaxis(self.to_modes(values), 0, -1))
        return self.from_modes(np.moveaxis(lines, -1, 0))


def _spreads(spectra: Sequence[Array]) -> list[float]:
    """Return how far the lowest four eigenvalues spread: two may nearly agree in a double well."""
    return [spectrum[:4][-1] - spectrum[0] for spectrum in spectra if len(spectrum) > 1]


def _lower_bands(matrices: Sequence[scipy.sparse.csr_array]) -> Array:
    """Store symmetric matrices as LAPACK does: row k holds the k-th diagonal below the main one."""
    entries = [matrix.tocoo() for matrix in matrices]
    width = max(int(np.max(entry.row - entry.col, initial=0)) for entry in entries)
    bands = np.zeros((len(entries), width + 1, matrices[0].shape[0]))
    for band, entry in zip(bands, entries, strict=True):
        lower = entry.row >= entry.col
        band[(entry.row - entry.col)[lower], entry.col[lower]] = entry.data[lower]
    return bands
