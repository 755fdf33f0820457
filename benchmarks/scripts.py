"""A script on its own mesh, with DOLFINx's LinearProblem or with ours. The mesh is not timed."""

import dolfinx.fem.petsc
import numpy as np
import plain
import ufl
from dolfinx import fem

from dolfinx_symts import petsc
from dolfinx_symts._fenics.forms import jit_defaults

RTOL = 1e-9  # which leaves DOLFINx's Function within 1e-8 of ours


def parts(cells, degree):
    """Return the space, and the stiffness for a conductivity in it that does not separate."""
    V = plain.space([cells] * 3, degree)
    kappa, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa.interpolate(lambda x: 2 + np.sin(5 * x.prod(axis=0)))
    return V, kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u, v


def source(cells, degree, solver=None, **options):
    V, a, _, v = parts(cells, degree)
    L, bcs, kind = ufl.inner(1.0, v) * ufl.dx, [plain.walls(V)], petsc.LinearProblem
    if solver:
        kind, options = dolfinx.fem.petsc.LinearProblem, {"jit_options": jit_defaults({})}
        options["petsc_options"] = {"ksp_type": "cg", "pc_type": solver, "ksp_rtol": RTOL}
    return lambda: kind(a, L, bcs=bcs, petsc_options_prefix="a_", **options).solve(), None


def heat(cells, degree, solver=None, steps=100):
    """With a ``solver``, DOLFINx keeps its matrix and preconditioner. CG starts from the last u."""
    V, stiffness, u, v = parts(cells, degree)
    state, bcs = fem.Function(V), [plain.walls(V)]
    a, L = ufl.inner(u, v) * ufl.dx + 1e-3 * stiffness, ufl.inner(state + 1e-3, v) * ufl.dx

    def with_ours():
        state.x.array[:] = 0
        problem = petsc.LinearProblem(a, L, bcs=bcs, u=state, petsc_options_prefix="heat_")
        for _ in range(steps):
            problem.solve()

    def with_dolfinx():
        state.x.array[:] = 0
        (A, b), load = plain.assemble(lambda V: (a, L), V), plain.compiled(L, V)
        ksp = plain.definite_solver(A, solver, RTOL)
        ksp.setInitialGuessNonzero(solver != "mumps")
        for _ in range(steps):
            b.zeroEntries()
            dolfinx.fem.petsc.assemble_vector(b, load)
            bcs[0].set(b.array_w)
            ksp.solve(b, state.x.petsc_vec)

    return with_dolfinx if solver else with_ours, None
