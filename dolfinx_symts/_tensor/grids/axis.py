"""One axis of a tensor grid, with its finite element basis."""

import abc
from collections.abc import Collection, Hashable, Iterable
from functools import cache, cached_property, lru_cache

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.polynomial import legendre

from dolfinx_symts._tensor.arrays import Array, Matrix

_FEW_POINTS = 16
"""For so few points, making a sparse matrix takes far longer than using it."""


class Basis(abc.ABC):
    """Functions of one variable that are polynomials between ``vertices``."""

    def __init__(self, vertices: Array, degree: int, size: int, key: Hashable) -> None:
        self.vertices = vertices
        self.degree = degree
        self.size = size
        self.cells = len(vertices) - 1
        self.widths = np.diff(vertices)
        self.length = float(vertices[-1] - vertices[0])
        self._key = key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basis) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @abc.abstractmethod
    def tabulate(
        self, points: Array, derivative: bool = False, inside: Array | None = None
    ) -> tuple[Array, Array]:
        """Return ``first`` and ``table``: function ``first[j] + k`` is ``table[k, j]`` at point j.

        All other functions vanish at that point. For points on vertices, ``inside`` may give
        a point of the cell that is meant.
        """

    def matrix(self, points: Array, derivative: bool = False) -> scipy.sparse.csr_array:
        """Return the matrix that maps coefficients to values at ``points``."""
        first, table = self.tabulate(points, derivative)
        return _rows(first, table, self.size)

    def window(self, points: Array, derivative: bool = False) -> tuple[slice, Matrix]:
        """Return the range of functions that ``points`` see, and `matrix` for that range."""
        if len(points) <= _FEW_POINTS:
            return _dense_window(self, tuple(points.tolist()), derivative)
        first, table = self.tabulate(points, derivative)
        start = int(first.min())
        stop = int(first.max()) + len(table)
        return slice(start, stop), _rows(first - start, table, stop - start)

    def locate(self, points: Array) -> Array:
        """Return the cell of each point; points just outside go to the end cells."""
        if self._is_uniform:
            scale = self.cells / (self.vertices[-1] - self.vertices[0])
            cells = ((points - self.vertices[0]) * scale).astype(np.intp)
        else:
            cells = np.searchsorted(self.vertices, points, side="right") - 1
        return np.clip(cells, 0, self.cells - 1)

    @cached_property
    def integrals(self) -> Array:
        """The integral of each basis function."""
        points, weights = gauss_rule(self.vertices, self.degree + 1)
        return np.asarray(weights @ self.matrix(points))

    @cached_property
    def _is_uniform(self) -> bool:
        uniform = np.linspace(self.vertices[0], self.vertices[-1], self.cells + 1)
        return bool(np.abs(self.vertices - uniform).max() <= 1e-12 * self.widths[0])


class Axis(Basis):
    """Lagrange elements with Gauss-Lobatto nodes, which is Basix's default variant.

    ``trim`` is 1 for each end whose node is left out, so that all functions vanish there. In
    ten dimensions nearly all nodes of a small grid lie on its boundary.
    """

    def __init__(self, vertices: Array, degree: int, trim: tuple[int, int] = (0, 0)) -> None:
        size = degree * (len(vertices) - 1) + 1 - sum(trim)
        super().__init__(vertices, degree, size, (vertices.tobytes(), degree, trim))
        self.trim = trim

    @cached_property
    def nodes(self) -> Array:
        """The coordinates of the nodes, ascending."""
        inner = self.vertices[:-1, None] + self.widths[:, None] * _lobatto_nodes(self.degree)[:-1]
        return np.append(inner.ravel(), self.vertices[-1])[self.trim[0] :][: self.size]

    @property
    def equispaced_nodes(self) -> Array:
        """The vertices, with each cell divided into ``degree`` equal parts."""
        inner = (
            self.vertices[:-1, None] + self.widths[:, None] * np.arange(self.degree) / self.degree
        )
        return np.append(inner.ravel(), self.vertices[-1])

    def tabulate(
        self, points: Array, derivative: bool = False, inside: Array | None = None
    ) -> tuple[Array, Array]:
        cells = self.locate(points if inside is None else inside)
        widths = self.widths[cells]
        reference = 2 * (points - self.vertices[cells]) / widths - 1
        table = _lagrange_table(self.degree, reference, derivative)
        if derivative:
            table *= 2 / widths
        first = self.degree * cells - self.trim[0]
        if not any(self.trim):
            return first, table

        # Shift the rows of the end cells, so that they begin and end at functions that exist.
        width = min(len(table), self.size)
        inside = np.clip(first, 0, self.size - width)
        rows = 1 + inside - first + np.arange(width)[:, None]
        return inside, np.take_along_axis(np.pad(table, [(1, 1), (0, 0)]), rows, axis=0)

    def interior(self) -> "Axis":
        """Return the axis without its two end nodes, unless it has no others."""
        if self.cells * self.degree == 1:
            return self
        return Axis(self.vertices, self.degree, (1, 1))

    def moved(self, shift: float) -> "Axis":
        """Return the same axis elsewhere."""
        return Axis(self.vertices + shift, self.degree, self.trim)


class BrokenAxis(Basis):
    """Polynomials in each cell that need not join, given by their values at Gauss points."""

    def __init__(self, vertices: Array, degree: int) -> None:
        size = (degree + 1) * (len(vertices) - 1)
        super().__init__(vertices, degree, size, (vertices.tobytes(), degree, "broken"))

    def tabulate(
        self, points: Array, derivative: bool = False, inside: Array | None = None
    ) -> tuple[Array, Array]:
        cells = self.locate(points if inside is None else inside)
        if self.degree == 0:
            return cells, np.full((1, len(points)), 0.0 if derivative else 1.0)
        _, table = Axis(self.vertices, self.degree).tabulate(points, derivative, inside)
        nodes = _legendre_rule(self.degree + 1)[0]
        to_lobatto = np.linalg.inv(_lagrange_table(self.degree, nodes, False))
        return (self.degree + 1) * cells, to_lobatto @ table


def gauss_rule(vertices: Array, count: int) -> tuple[Array, Array]:
    """Return points and weights of the rule with ``count`` Gauss points in each cell."""
    points, weights = _legendre_rule(count)
    half = np.diff(vertices)[:, None] / 2
    return (vertices[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()


def common_rule(bases: Iterable[Basis], extra_points: int = 0) -> tuple[Array, Array]:
    """Return a rule that integrates any product of two functions from ``bases`` exactly."""
    distinct = set(bases)
    count = max(basis.degree for basis in distinct) + 1 + extra_points
    return gauss_rule(common_vertices(distinct), count)


def common_vertices(bases: Collection[Basis]) -> Array:
    """Return the vertices of all bases, without those that differ by round-off alone."""
    vertices = np.unique(np.concatenate([basis.vertices for basis in bases]))
    apart = np.diff(vertices) > 1e-9 * min(basis.widths.min() for basis in bases)
    return np.asarray(vertices[np.append(True, apart)])


@lru_cache(maxsize=128)
def gram_matrix(test: Basis, trial: Basis, derivative: bool = False) -> scipy.sparse.csr_array:
    """Return the mass matrix between two bases, or with ``derivative`` the stiffness matrix."""
    points, weights = common_rule([test, trial])
    weighted = test.matrix(points, derivative).multiply(weights[:, None])
    return scipy.sparse.csr_array(weighted.T @ trial.matrix(points, derivative))


@lru_cache(maxsize=16)
def projection_matrix(target: Basis, source: Basis) -> Array | scipy.sparse.csr_array:
    """Return the matrix of the L2 projection from one basis onto another."""
    if target == source:
        return scipy.sparse.csr_array(scipy.sparse.identity(target.size))
    mass = scipy.sparse.linalg.splu(gram_matrix(target, target).tocsc())
    return mass.solve(gram_matrix(target, source).toarray())


def averaging_matrix(vertices: Array, source: Basis) -> scipy.sparse.csr_array:
    """Return the matrix that gives a function's mean between each two vertices."""
    cells = BrokenAxis(vertices, 0)
    return scipy.sparse.csr_array(gram_matrix(cells, source).multiply(1 / cells.widths[:, None]))


@lru_cache(maxsize=64)
def _dense_window(basis: Basis, points: tuple[float, ...], derivative: bool) -> tuple[slice, Array]:
    first, table = basis.tabulate(np.array(points), derivative)
    start = int(first.min())
    matrix = np.zeros((len(points), first.max() + len(table) - start))
    np.put_along_axis(matrix, first[:, None] - start + np.arange(len(table)), table.T, axis=1)
    return slice(start, start + matrix.shape[1]), matrix


def _rows(first: Array, table: Array, columns: int) -> scipy.sparse.csr_array:
    """Return the sparse matrix whose row j holds ``table[:, j]``, from column ``first[j]`` on."""
    width, rows = table.shape
    indices = (first[:, None] + np.arange(width)).ravel()
    offsets = width * np.arange(rows + 1)
    return scipy.sparse.csr_array((table.T.ravel(), indices, offsets), shape=(rows, columns))


@cache
def _legendre_rule(count: int) -> tuple[Array, Array]:
    return legendre.leggauss(count)


@cache
def _lobatto_nodes(degree: int) -> Array:
    interior = np.sort(legendre.Legendre.basis(degree).deriv().roots().real)
    return np.concatenate([[0.0], (interior + 1) / 2, [1.0]])


def _lagrange_table(degree: int, points: Array, derivative: bool) -> Array:
    """Return each Lagrange polynomial at points of [-1, 1]. Monomials would lose digits."""
    coefficients = _legendre_coefficients(degree, derivative)
    return np.asarray(coefficients.T @ legendre.legvander(points, len(coefficients) - 1).T)


@cache
def _legendre_coefficients(degree: int, derivative: bool) -> Array:
    coefficients = np.linalg.inv(legendre.legvander(2 * _lobatto_nodes(degree) - 1, degree))
    return legendre.legder(coefficients) if derivative else coefficients
