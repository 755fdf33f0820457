"""DOLFINx meshes of tensor grids, cut into slabs along the longest axis.

On a tensor grid the partition, the numbering and the ghosts are known beforehand. Handing them
to DOLFINx skips the dual graph, the partitioner and the reordering, which are nearly all of the
cost of ``create_box``.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_symts._fenics import compat
from dolfinx_symts._parallel.collective import own_share, shares
from dolfinx_symts._parallel.slab import longest_axis
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.axis import Axis
from dolfinx_symts._tensor.ordering import Permutation

_DIGITS = 12
"""Basix's reference points agree to this many digits along a line of nodes."""


def create_space(
    comm: MPI.Comm, axes: Sequence[Axis], shape: tuple[int, ...] = (), for_vtk: bool = False
) -> dolfinx.fem.FunctionSpace:
    """Return the Lagrange space of these axes on a new mesh. Collective.

    VTK takes the nodes of a cell to be equally spaced, and its probes lose points in ghost cells.
    """
    mesh = create_mesh(comm, [axis.vertices for axis in axes], has_ghosts=not for_vtk)
    return dolfinx.fem.functionspace(
        mesh, lagrange_element(len(axes), axes[0].degree, shape or None, for_vtk)
    )


@cache
def lagrange_element(
    dim: int, degree: int, shape: tuple[int, ...] | None, is_equispaced: bool = False
) -> ufl.AbstractFiniteElement:
    """Return an element that is kept, as Basix takes 0.1 s for a hexahedron of degree 8."""
    cell = "quadrilateral" if dim == 2 else "hexahedron"
    variants = basix.LagrangeVariant
    variant = variants.equispaced if is_equispaced and degree > 2 else variants.gll_warped
    return compat.with_constant_cell(
        basix.ufl.element("Lagrange", cell, degree, variant, shape=shape, dtype=np.float64)
    )


def mesh_order(cells: Sequence[int]) -> Permutation:
    """Return the axes in the order in which the cells are numbered, the slowest first."""
    longest = longest_axis(cells)
    return (longest, *(k for k in range(len(cells)) if k != longest))


def local_layers(comm: MPI.Comm, count: int, has_ghosts: bool) -> Array:
    """Return the layers of cells that this rank has: its own, and then the ghosts."""
    own = np.arange(count)[own_share(comm, count)]
    ghosts = np.concatenate([own[:1] - 1, own[-1:] + 1])
    return np.concatenate([own, ghosts[(ghosts >= 0) & (ghosts < count) & has_ghosts]])


def create_mesh(
    comm: MPI.Comm, vertices: Sequence[Array], has_ghosts: bool = True
) -> dolfinx.mesh.Mesh:
    """Return the mesh with these vertices on each axis, and ghost cells across facets."""
    dim = len(vertices)
    order = mesh_order([len(along) for along in vertices])
    long, *across = (vertices[k] for k in order)

    # A rank owns some layers of cells, and the plane of vertices below each.
    count = len(long) - 1
    bounds = shares(count, comm.size)
    owner_of_layer = np.repeat(np.arange(comm.size, dtype=np.int32), np.diff(bounds))
    owner_of_plane = np.append(owner_of_layer, owner_of_layer[-1])

    # Number this rank's cells and vertices, the owned ones first.
    layers = local_layers(comm, count, has_ghosts)
    planes = np.union1d(layers, layers + 1)
    plane_shape = [len(along) for along in across]
    plane_size = math.prod(plane_shape)
    layers, cell_map = distribute(comm, layers, owner_of_layer, np.subtract(plane_shape, 1).prod())
    planes, vertex_map = distribute(comm, planes, owner_of_plane, plane_size)

    x = np.empty((len(planes), *plane_shape, dim))
    for k, coordinate in zip(order, np.ix_(long[planes], *across), strict=True):
        x[..., k] = coordinate

    # List the corners of each cell.
    position_of_plane = np.empty(count + 1, dtype=np.int32)
    position_of_plane[planes] = np.arange(len(planes))
    numbers = np.arange(len(planes) * plane_size, dtype=np.int32).reshape(x.shape[:-1])
    corners = []
    for reversed_corner in itertools.product((0, 1), repeat=dim):  # x[0] runs fastest in a cell.
        step, *steps = (reversed_corner[dim - 1 - k] for k in order)
        window = tuple(slice(1, None) if step else slice(-1) for step in steps)
        corners.append(numbers[(position_of_plane[layers + step], *window)].ravel())

    domain = ufl.Mesh(lagrange_element(dim, 1, (dim,)))
    cells = np.stack(corners, axis=1)
    return compat.mesh_from_parts(comm, vertex_map, cell_map, cells, x.reshape(-1, dim), domain)


def distribute(
    comm: MPI.Comm, groups: Array, owner_of: Array, size: int
) -> tuple[Array, dolfinx.common.IndexMap]:
    """Put the owned groups of ``size`` entities first, and return them with their index map."""
    is_owned = owner_of[groups] == comm.rank
    owned = groups[is_owned]
    ghosts = groups[~is_owned]
    sources = np.unique(owner_of[ghosts])
    wanted = comm.alltoall([rank in sources for rank in range(comm.size)])
    index_map = dolfinx.common.IndexMap(
        comm,
        int(len(owned) * size),
        [
            sources,
            np.flatnonzero(wanted).astype(np.int32),
        ],  # This is the order, despite `dest_src`.
        (size * ghosts[:, None] + np.arange(size)).ravel().astype(np.int64),
        np.repeat(owner_of[ghosts], size),
    )
    return np.concatenate([owned, ghosts]), index_map


def dofs_in_cell(V: fem.FunctionSpace) -> Array:
    """Return the number that a cell gives to its DOF at each node ``[i_1, ..., i_d]``."""
    points = V.element.basix_element.points
    line = np.unique(points.round(_DIGITS))
    dim = points.shape[1]
    numbers = np.empty([len(line)] * dim, np.int32)
    numbers[*np.abs(points.T[..., None] - line).argmin(axis=-1)] = np.arange(numbers.size)
    return numbers
