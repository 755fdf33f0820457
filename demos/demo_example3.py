# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Example 3: the harmonic oscillator
#
# The lowest eigenvalue of $-\tfrac12\Delta + \tfrac12 |x|^2$ is $3/2$, and its eigenfunction is a
# Gaussian, so small at the boundary of $[-5, 5]^3$ that the box does not matter here.

# +
from mpi4py import MPI  # noqa: F401

import ufl
from comparison import Example, compare

import dolfinx_symts as symts


def solution(x, lib):
    return lib.pi**-0.75 * lib.exp(-(x[0] ** 2 + x[1] ** 2 + x[2] ** 2) / 2)


def forms(V):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = 0.5 * ufl.inner(ufl.grad(u), ufl.grad(v)) + 0.5 * ufl.inner(ufl.dot(x, x) * u, v)
    return a * ufl.dx, ufl.inner(u, v) * ufl.dx


EXAMPLE = Example(forms, solution, box=(-5.0, 5.0))


def solve(fine, coarse, **method):
    result = symts.EigenProblem(forms, EXAMPLE.grid(fine, coarse), **method).solve()
    errors = EXAMPLE.errors(result.eigenfunctions[0])
    return result.report, {"eigenvalue error": result.eigenvalues[0] - 1.5} | errors


# -

# The operator is separable, so all three methods give the same eigenvalue. `--full` runs all
# of the paper's rows, of which the last needs several GB for the standard method.

if __name__ == "__main__":
    rows = [(40, 20), (62, 25), (90, 30), (122, 35), (160, 40)]
    compare("example3", solve, rows, quick=(2, 3, 3))
