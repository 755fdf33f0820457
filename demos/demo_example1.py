# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Example 1: a singular coefficient
#
# The paper's first example compares three methods on
#
# $$-\Delta u + (x_0 x_1 x_2 - 1/|x|)\,u = f \quad\text{in } (0, 1)^3,$$
#
# with zero boundary values and the $f$ that makes `solution` exact.

# +
from mpi4py import MPI  # noqa: F401

import ufl
from comparison import Example, compare


def solution(x, lib):
    bubble = x[0] * x[1] * x[2] * (1 - x[0]) * (1 - x[1]) * (1 - x[2])
    return 2 * bubble * lib.exp(x[0] + x[1] + x[2])


def forms(V):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    potential = x[0] * x[1] * x[2] - 1 / ufl.sqrt(ufl.dot(x, x))
    exact = solution(x, ufl)
    f = -ufl.div(ufl.grad(exact)) + potential * exact
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(potential * u, v)) * ufl.dx
    return a, ufl.inner(f, v) * ufl.dx


EXAMPLE = Example(forms, solution, box=(0.0, 1.0))
# -

# With $h = H^2$ the errors fall like $h^2$ in $L^2$ and like $h$ in $H^1$, as on the full grid.
# The standard method runs the last two of the paper's rows only with `--full`.

if __name__ == "__main__":
    compare("example1", EXAMPLE.solve, [(n * n, n) for n in (4, 6, 8, 10, 12)], quick=(3, 5, 5))
