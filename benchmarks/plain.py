"""What an expert would write in plain DOLFINx, with the package's quadrature and compiler flags."""

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ours
from dolfinx import fem, geometry, mesh
from problems import POINTS, SOURCES

from dolfinx_symts._fenics.forms import bounded_quadrature, jit_defaults

COMM = MPI.COMM_WORLD
SOLVERS = {"mumps": ("preonly", "cholesky"), "jacobi": ("cg", "jacobi"), "gamg": ("cg", "gamg")}


def space(cells, degree=1, grading=None, shape=None):
    domain = mesh.create_unit_cube(COMM, *cells, mesh.CellType.hexahedron)
    if grading:
        domain.geometry.x[:] = grading(domain.geometry.x)
    return fem.functionspace(domain, ("Lagrange", degree, shape))


def compiled(form, V, **jit_options):
    bounded = bounded_quadrature(form, V.ufl_element().degree, None)
    return fem.form(bounded, jit_options=jit_defaults(jit_options))


def walls(V):
    """Geometrically, which is quicker than creating the facets."""
    dofs = fem.locate_dofs_geometrical(V, lambda x: (np.minimum(x, 1 - x) < 1e-10).any(axis=0))
    return fem.dirichletbc(np.zeros(V.value_shape, PETSc.ScalarType), dofs, V)


def assemble(forms, V):
    (a, L), bc = (compiled(form, V) for form in forms(V)), walls(V)
    A, b = dolfinx.fem.petsc.assemble_matrix(a, bcs=[bc]), dolfinx.fem.petsc.assemble_vector(L)
    A.assemble()
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    bc.set(b.array_w)
    return A, b


def definite_solver(A, solver, rtol):
    A.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(A)
    ksp.setType(SOLVERS[solver][0])
    ksp.getPC().setType(SOLVERS[solver][1])
    if solver == "mumps":
        ksp.getPC().setFactorSolverType("mumps")
    ksp.setTolerances(rtol=rtol)
    ksp.setErrorIfNotConverged(True)
    return ksp


def evaluate(uh, x, tree=None):
    candidates = geometry.compute_collisions_points(
        tree or geometry.bb_tree(uh.function_space.mesh, 3), x.T
    )
    # The cells are their own bounding boxes, so the first candidate holds the point.
    return uh.eval(x.T, candidates.array[candidates.offsets[:-1]]).T.squeeze()


def source(name, cells, degree, solver, rtol=None):
    problem = SOURCES[name]

    def work():
        V = space([cells] * 3, degree, problem.grading)
        (A, b), u = assemble(problem.forms, V), fem.Function(V)
        ksp = definite_solver(A, solver, rtol or problem.target / 10)
        ksp.solve(b, u.x.petsc_vec)
        for each in ksp, A, b:
            each.destroy()
        return u

    return work, lambda u: problem.error(evaluate(u, POINTS))


def floor(name, fine, coarse):
    """Mesh and assemble the paper's two grids, and solve nothing."""

    def work():
        for cells in [coarse] * 3, [fine, coarse, coarse]:
            for each in assemble(SOURCES[name].forms, space(cells)):
                each.destroy()

    return work, None


def matrix(cells, degree, **jit_options):
    """Assemble Example 1 on an existing mesh."""
    V = space([cells] * 3, degree)
    a = compiled(SOURCES["Example 1"].forms(V)[0], V, **jit_options)
    A = dolfinx.fem.petsc.create_matrix(a)
    return lambda: dolfinx.fem.petsc.assemble_matrix(A, a).assemble(), None


def points(fine, coarse):
    uh, x = ours.to_function(fine, coarse)[0](), np.random.default_rng(0).random((3, 10**6))
    tree = geometry.bb_tree(uh.function_space.mesh, 3)
    return lambda: evaluate(uh, x, tree), None


def to_function(fine):
    return lambda: space([fine] * 3), None
