"""Measures on the faces of the box."""

import weakref
from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfinx_symts._fenics.adapter import periodic_axes
from dolfinx_symts._tensor.grids.faces import Face, Faces, checked_faces

_FIRST_MARKER = 9000
"""The markers of the faces begin here, far from those that users choose."""


def ds(V: dolfinx.fem.FunctionSpace, faces: Faces) -> ufl.Measure:
    """Return the measure of some faces of the box, for use in forms.

    Terms on it need no compiler. Several such measures may stand in one form.

    Args:
        V: The space that the forms are given.
        faces: One name or a list. ``"x0-"`` is the face where x[0] is least, and ``"x2+"`` that
            where x[2] is greatest.

    Returns:
        A measure to multiply an integrand by, as with ``ufl.ds``.

    Raises:
        ValueError: There is no such face, or it is periodic.
    """
    if not isinstance(V, dolfinx.fem.FunctionSpace):
        raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    named = checked_faces(faces, V.mesh.topology.dim, periodic_axes(V))
    tags = vars(V.mesh).setdefault("_symts_faces", FaceTags(V.mesh))
    markers = tuple(_FIRST_MARKER + 2 * face.axis + face.side for face in named)
    return ufl.Measure("ds", V.mesh, markers[0] if len(markers) == 1 else markers, None, tags)


def face_of(integral: ufl.Integral) -> Face | None:
    """Return the face of an integral that was made with `ds`."""
    if isinstance(integral.subdomain_data(), FaceTags) and integral.subdomain_id() != "everywhere":
        return Face(*divmod(integral.subdomain_id() - _FIRST_MARKER, 2))
    return None


class FaceTags:
    """Stands for the MeshTags of the faces. Those need all facets, so they wait until asked for."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh = weakref.ref(mesh)
        self._tags = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "ufl_")):
            raise AttributeError(name)
        self._tags = self._tags or _tags(self._mesh())
        return getattr(self._tags, name)


def _tags(mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.MeshTags:
    """Mark each boundary facet by the face that its midpoint is closest to. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)

    # Find the box from all ranks' vertices.
    x = mesh.geometry.x[:, :dim]
    middles = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)[:, :dim, None]
    ends = np.array(mesh.comm.allgather([x.min(0, initial=np.inf), x.max(0, initial=-np.inf)]))
    box = np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)]).T

    nearest = (np.abs(middles - box) / np.diff(box)).reshape(-1, 2 * dim).argmin(axis=1)
    return dolfinx.mesh.meshtags(mesh, dim - 1, facets, (_FIRST_MARKER + nearest).astype(np.int32))
