"""A script on its own mesh, with DOLFINx's LinearProblem or with ours. The mesh is not timed."""

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import plain
import ufl
from dolfinx import fem, mesh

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


def beam(dolfinx_class=False, loads=3):
    """The hyperelastic beam of the DOLFINx tutorial, with its options."""
    box = mesh.create_box(
        MPI.COMM_WORLD, [[0, 0, 0], [20, 1, 1]], [20, 5, 5], mesh.CellType.hexahedron
    )
    V = fem.functionspace(box, ("Lagrange", 2, (3,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    tip = mesh.locate_entities_boundary(box, 2, lambda x: np.isclose(x[0], 20))
    ds = ufl.Measure("ds", box, subdomain_data=mesh.meshtags(box, 2, tip, 1))
    F, traction = ufl.Identity(3) + ufl.grad(u), fem.Constant(box, np.zeros(3))
    stress = 1e4 / 2.6 * (F - ufl.inv(F).T) + 3e3 / 0.52 * ufl.ln(ufl.det(F)) * ufl.inv(F).T
    residual = ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=4) - ufl.inner(traction, v) * ds(1)
    options = dict.fromkeys(["snes_atol", "snes_rtol", "snes_stol"], 1e-8)
    options |= {"snes_linesearch_type": "none", "ksp_type": "preonly", "pc_type": "lu"}
    options |= {"pc_factor_mat_solver_type": "mumps"}
    problem = (dolfinx.fem.petsc if dolfinx_class else petsc).NonlinearProblem(
        residual,
        u,
        bcs=[fem.dirichletbc(np.zeros(3), root, V)],
        petsc_options=options,
        petsc_options_prefix="beam_",
    )
    problem.solve()  # Without a load, that only compiles.

    def work():
        u.x.array[:] = 0
        for load in range(1, loads + 1):
            traction.value[2] = -1.5 * load
            problem.solve()

    return work, None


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
