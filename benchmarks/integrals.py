"""Equations with the kernel exp(-r / 0.3) on the unit cube."""

import numpy as np
import scipy.sparse.linalg
import scipy.special
import ufl
from scipy.spatial.distance import cdist

import dolfinx_symts as symts

HUNDREDTH = 8.7892e-4  # The library's value, to which the dense solves converge.


def kernel(r):
    return np.exp(-r / 0.3)


def products(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return u * v * ufl.dx, symts.double_integral(kernel, u, v)


def modes():
    def work():
        problem = symts.EigenProblem(products, symts.AdaptiveGrid(), bcs=None)
        return 1 / problem.solve(100, rtol=1e-4).eigenvalues[-1]

    return work, lambda found: abs(found / HUNDREDTH - 1)


def dense_modes(points):
    """Nyström's method on Gauss points, with the cusp subtracted from each row."""

    def work():
        nodes, weights = np.polynomial.legendre.leggauss(points)
        index = np.indices([points] * 3).reshape(3, -1).T
        x = (nodes[index] + 1) / 2
        weights = weights[index].prod(axis=1) / 8
        matrix = kernel(cdist(x, x))
        correction = row_integrals(x) - matrix @ weights
        matrix *= np.sqrt(np.outer(weights, weights))
        matrix[np.diag_indices(len(x))] += correction
        return scipy.sparse.linalg.eigsh(matrix, 100, return_eigenvectors=False).min()

    return work, lambda found: abs(found / HUNDREDTH - 1)


def row_integrals(x):
    """Integrate the kernel over the cube, as a mixture of Gaussians."""
    rates = np.exp(np.arange(-1.5, 7, 0.15))
    weights = 0.15 * np.exp(-1 / (0.6 * rates) ** 2) / (0.3 * rates * np.sqrt(np.pi))
    t = rates[:, None, None]
    lines = np.sqrt(np.pi) / (2 * t) * (scipy.special.erf(t * x) + scipy.special.erf(t * (1 - x)))
    return weights @ lines.prod(axis=2)


def fredholm(fine, coarse, **options):
    def forms(V):
        x = ufl.SpatialCoordinate(V.mesh)
        mass, double = products(V)
        return mass + double, ufl.exp(x[0] * x[1] * x[2]) * ufl.TestFunction(V) * ufl.dx

    grid = symts.TwoScaleGrid(coarse, fine)
    return lambda: symts.LinearProblem(forms, grid, bcs=None, **options).solve(), None
