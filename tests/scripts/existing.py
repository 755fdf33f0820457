"""Meshes as users have them, and DOLFINx's own solvers on every supported version."""

import itertools

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMM

from dolfinx_symts import petsc
from dolfinx_symts._fenics import compat

IS_OLD = compat.supported_version(dolfinx.__version__) < (0, 10)
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def box(cells, sides=None, ghost_mode=mesh.GhostMode.shared_facet):
    corners = [np.zeros(len(cells)), np.ones(len(cells)) if sides is None else np.array(sides)]
    if len(cells) == 2:
        kind = mesh.CellType.quadrilateral
        return mesh.create_rectangle(COMM, corners, list(cells), kind, ghost_mode=ghost_mode)
    kind = mesh.CellType.hexahedron
    return mesh.create_box(COMM, corners, list(cells), kind, ghost_mode=ghost_mode)


def from_cells(cells, x, degree=1):
    name = "quadrilateral" if x.shape[1] == 2 else "hexahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, degree, shape=x.shape[1:]))
    own = slice(None if COMM.rank == 0 else 0)
    return mesh.create_mesh(COMM, cells[own], x=x[own], e=domain)


def shuffled(vertices, seed=0):
    """A tensor grid whose vertices and cells come in any order, each cell turned at random."""
    rng, shape, dim = np.random.default_rng(seed), list(map(len, vertices)), len(vertices)
    numbers = rng.permutation(np.prod(shape)).reshape(shape)
    x = np.empty((numbers.size, dim))
    x[numbers] = np.stack(np.meshgrid(*vertices, indexing="ij"), axis=-1)
    cells = []
    for corner in itertools.product(*(range(n - 1) for n in shape)):
        own = numbers[tuple(slice(i, i + 2) for i in corner)].transpose(rng.permutation(dim))
        cells.append(np.flip(own, tuple(np.flatnonzero(rng.random(dim) < 0.5))).ravel())
    return from_cells(rng.permutation(cells), x)


def number(domain, value):
    return fem.Constant(domain, np.array(value, default_scalar_type))


def function(domain, element, data, name="f"):
    f = fem.Function(fem.functionspace(domain, element) if domain else element, name=name)
    f.interpolate(data)
    return f


def tags(domain, dim, **places):
    """Mark the entities in each place with 1, 2 and so on."""
    found = [mesh.locate_entities(domain, dim, each) for each in places.values()]
    markers = np.repeat(1 + np.arange(len(found), dtype=np.int32), list(map(len, found)))
    entities, first = np.unique(np.concatenate(found), return_index=True)
    domain.topology.create_connectivity(dim, domain.topology.dim)
    return mesh.meshtags(domain, dim, entities, markers[first])


def at(k, position):
    return lambda x: np.isclose(x[k], position, rtol=1e-9, atol=1e-30)


def dofs_on(V, place):
    domain = (V[0] if isinstance(V, tuple) else V).mesh
    dim = domain.topology.dim
    facets = mesh.locate_entities_boundary(domain, dim - 1, place)
    domain.topology.create_connectivity(dim - 1, dim)
    return fem.locate_dofs_topological(V, dim - 1, facets)


def everywhere(x):
    return np.full(x.shape[1], True)


def theirs(a, L, bcs=(), u=None):
    prefix = {} if IS_OLD else {"petsc_options_prefix": "theirs_"}
    return dolfinx.fem.petsc.LinearProblem(a, L, bcs=list(bcs), u=u, petsc_options=DIRECT, **prefix)


def their_root(F, u, bcs=()):
    """Run Newton's method with DOLFINx's LinearProblem, whose interface all versions share."""
    J = ufl.derivative(F, u)
    problem = theirs(J, ufl.action(J, u) - F, bcs)
    for _ in range(8):
        u.x.array[:] = problem.solve().x.array
    return u


def ours(a, L, bcs=None, **options):
    return petsc.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="ours_", **options)


def our_newton(F, u, bcs=None, **options):
    return petsc.NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="ours_", **options)


def difference(u, reference):
    """The largest one, ghosts included, against the largest value."""
    own = [
        np.abs(each).max(initial=0) for each in (u.x.array - reference.x.array, reference.x.array)
    ]
    distance, size = np.max(COMM.allgather(own), axis=0)
    return distance / size
