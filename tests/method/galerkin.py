"""The paper's examples in NumPy and SciPy alone, which share no code with the package.

A function is a list of terms ``(weight, degree, nodal values)`` on uniform grids of a cube.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from numpy.polynomial import Polynomial, legendre


class Example(NamedTuple):
    """``-∇·(A∇u) + b·∇u + cu = f`` with zero boundary values, and the f that suits ``exact``."""

    box: tuple
    exact: object
    diffusion: object
    velocity: float
    reaction: object


def bubble(x, low, high):
    return (
        (x[0] - low) * (high - x[0]) * (x[1] - low) * (high - x[1]) * (x[2] - low) * (high - x[2])
    )


EXAMPLES = {
    1: Example(
        box=(0.0, 1.0),
        exact=lambda x: 2 * bubble(x, 0, 1) * np.exp(x[0] + x[1] + x[2]),
        diffusion=lambda x, i, j: float(i == j),
        velocity=0.0,
        reaction=lambda x: x[0] * x[1] * x[2] - 1 / np.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2),
    ),
    2: Example(
        box=(1.0, 2.0),
        exact=lambda x: (
            -bubble(x, 1, 2) * np.sin(np.sqrt(x[0] * x[1] * x[2])) * np.exp(x[0] + x[1] + x[2])
        ),
        diffusion=lambda x, i, j: np.exp(x[i]) if i == j else 1.0,
        velocity=0.001,
        reaction=lambda x: 1.0,
    ),
}


def gauss_rule(vertices, count):
    points, weights = legendre.leggauss(count)
    half = np.diff(vertices)[:, None] / 2
    return (vertices[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()


def basis(box, cells, degree, x, derivative=False):
    """Return each Lagrange function of an axis, or its derivative, with a row for each point."""
    width = (box[1] - box[0]) / cells
    cell = np.minimum((x - box[0]) // width, cells - 1).astype(int)
    local = (x - box[0]) / width - cell
    nodes = np.linspace(0, 1, degree + 1)
    table = np.zeros((len(x), degree * cells + 1))
    for j, node in enumerate(nodes):
        shape = Polynomial.fromroots(np.delete(nodes, j))
        shape /= shape(node)
        values = shape.deriv()(local) / width if derivative else shape(local)
        table[np.arange(len(x)), degree * cell + j] = values
    return scipy.sparse.csr_array(table)


def along_axes(matrices, values):
    """Multiply by one matrix along each axis."""
    for matrix in matrices:
        rest = values.shape[1:]
        values = (matrix @ values.reshape(len(values), -1)).T.reshape(*rest, -1)
    return values


def exact_parts(example, x):
    """Yield the three derivatives of the exact solution, by a complex step, and then its value."""
    for k in range(3):
        yield example.exact([x[j] + 1e-30j * (j == k) for j in range(3)]).imag * 1e30
    yield example.exact(x)


def galerkin(example, cells, degree):
    """Return the nodal values of the Galerkin solution on one grid."""
    box = example.box
    rules = [gauss_rule(np.linspace(*box, count + 1), degree + 2) for count in cells]
    x = np.ix_(*(points for points, _ in rules))
    weights = np.einsum("i,j,k->ijk", *(own for _, own in rules))
    reaction = example.reaction(x)

    # Tables 0 to 2 give the derivatives of the interior functions, and table 3 their values.
    tables = [
        [basis(box, cells[j], degree, rules[j][0], j == k)[:, 1:-1] for j in range(3)]
        for k in range(4)
    ]
    shape = [table.shape[1] for table in tables[3]]

    def tested(parts):
        """Return a(u, v) for each basis function v, given the derivatives and the value of u."""
        *slopes, value = parts
        integrands = [
            sum(example.diffusion(x, i, j) * slopes[j] for j in range(3)) for i in range(3)
        ]
        integrands.append(example.velocity * sum(slopes) + reaction * value)
        return sum(
            along_axes([matrix.T for matrix in table], weights * integrand)
            for table, integrand in zip(tables, integrands, strict=True)
        ).ravel()

    # The inverse of the Laplacian, in its eigenvectors, preconditions GMRES.
    spectra = []
    modes = []
    for k, (_, own) in enumerate(rules):
        slopes = tables[k][k].toarray()
        values = tables[3][k].toarray()
        spectrum, vectors = scipy.linalg.eigh(slopes.T * own @ slopes, values.T * own @ values)
        spectra.append(spectrum)
        modes.append(vectors)

    def inverse_laplacian(load):
        amplitudes = along_axes([vectors.T for vectors in modes], load.reshape(shape))
        return along_axes(modes, amplitudes / sum(np.ix_(*spectra))).ravel()

    def product(u):
        return tested(along_axes(table, u.reshape(shape)) for table in tables)

    load = tested(exact_parts(example, x))
    operator, preconditioner = (
        scipy.sparse.linalg.LinearOperator((load.size, load.size), function, dtype=float)
        for function in (product, inverse_laplacian)
    )

    # SciPy has renamed the tolerance of GMRES, so its default is refined instead.
    size = np.linalg.norm(load)
    u = np.zeros(load.size)
    while np.linalg.norm(residual := load - product(u)) > 1e-10 * size:
        step, failed = scipy.sparse.linalg.gmres(operator, residual, M=preconditioner, atol=0)
        assert not failed
        u += step
    return np.pad(u.reshape(shape), 1)


def standard(example, fine, degree=1):
    return [(1, degree, galerkin(example, [fine] * 3, degree))]


def two_scale(example, fine, coarse, degree=1):
    """Combine four solves, with no use of the symmetry."""
    grids = [[fine if j == k else coarse for j in range(3)] for k in range(3)]
    terms = [(1, degree, galerkin(example, cells, degree)) for cells in grids]
    return [(-2, degree, galerkin(example, [coarse] * 3, degree)), *terms]


def sampled(example, terms, points, derivative=None):
    """Return a function, or its derivative along an axis, on a tensor grid of points."""
    total = 0
    for weight, degree, nodal in terms:
        cells = [(size - 1) // degree for size in nodal.shape]
        tables = [
            basis(example.box, cells[k], degree, points[k], k == derivative) for k in range(3)
        ]
        total = total + weight * along_axes(tables, nodal)
    return total


def postprocessed(example, terms, when):
    """Read the vertex values as the nodes of degree 2, on half as many cells."""
    if when == "after":
        size = max(max(nodal.shape) for _, _, nodal in terms)
        return [(1, 2, sampled(example, terms, [np.linspace(*example.box, size)] * 3))]
    return [(weight, 2, nodal) for weight, _, nodal in terms]


def errors(example, terms):
    """Return the L2 norms of the error and of its gradient."""
    counts = {(size - 1) // degree for _, degree, nodal in terms for size in nodal.shape}
    vertices = np.concatenate([np.linspace(*example.box, count + 1) for count in counts])
    points, weights = gauss_rule(np.unique(vertices.round(12)), terms[0][1] + 2)

    # A few planes at a time keep the arrays small.
    squares = np.zeros(4)
    for planes in np.array_split(np.arange(len(points)), len(points) // 8):
        here = [points[planes], points, points]
        for k, exact in enumerate(exact_parts(example, np.ix_(*here))):
            error = exact - sampled(example, terms, here, k)
            squares[k] += weights[planes] @ (error**2 @ weights @ weights)
    return np.sqrt(squares[3]), np.sqrt(squares[:3].sum())


def oscillator_levels(fine):
    """Return the two lowest levels of Example 3.

    It separates, so the coarse levels cancel in the combination, and leave the fine grid's.
    """
    box = (-5.0, 5.0)
    x, weights = gauss_rule(np.linspace(*box, fine + 1), 3)
    values = basis(box, fine, 1, x).toarray()[:, 1:-1]
    slopes = basis(box, fine, 1, x, derivative=True).toarray()[:, 1:-1]
    hamiltonian = (slopes.T * weights @ slopes + values.T * (weights * x**2) @ values) / 2
    first, second, *_ = scipy.linalg.eigvalsh(hamiltonian, values.T * weights @ values)
    return 3 * first, 2 * first + second
