"""Several sets of mesh tags in one form. DOLFINx allows one for each type of integral."""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfinx_symts._fenics.faces import FaceTags, face_of


def with_merged_tags(form: ufl.Form, domain: dolfinx.mesh.Mesh, keeps_faces: bool) -> ufl.Form:
    """Return the same form with one set of tags for each type of integral. Collective.

    ``keeps_faces`` leaves the integrals on named faces as they are, for the kernels.
    """
    integrals = [integral for integral in form.integrals() if keeps_faces and face_of(integral)]
    for kind in dict.fromkeys(integral.integral_type() for integral in form.integrals()):
        own = [e for e in form.integrals_by_type(kind) if not (keeps_faces and face_of(e))]
        marked = [each for each in own if each.subdomain_id() != "everywhere"]
        tags, *others = _tag_sets(marked) or _tag_sets(own)[:1] or [None]
        if others:
            tags, marked = _merged(marked, tags, domain)
        whole = [each for each in own if each.subdomain_id() == "everywhere"]
        integrals += [each.reconstruct(subdomain_data=tags) for each in (*whole, *marked)]
    return ufl.Form(integrals)


def tags_of(integral: Any, default: Any) -> Any:
    """Return the tags of an integral. One without any shares those of the others."""
    return default if integral.subdomain_data() is None else integral.subdomain_data()


def _tag_sets(integrals: Sequence[Any]) -> list[Any]:
    found = {id(integral.subdomain_data()): integral.subdomain_data() for integral in integrals}
    return [each for each in found.values() if each is not None]


def _merged(marked: Sequence[Any], first: Any, domain: dolfinx.mesh.Mesh) -> tuple[Any, list[Any]]:
    """Give each entity a marker that tells which of the integrals cover it."""
    sets = [tags_of(each, first) for each in marked]
    if not all(isinstance(each, dolfinx.mesh.MeshTags | FaceTags) for each in (first, *sets)):
        raise ValueError("A form with several kinds of subdomain_data needs all to be MeshTags.")
    covered = [
        tags.indices[np.isin(tags.values, each.subdomain_id())]
        for tags, each in zip(sets, marked, strict=True)
    ]
    entities = np.unique(np.concatenate([first.indices, *covered]))
    patterns = np.array([np.ones(len(entities), bool), *(np.isin(entities, c) for c in covered)]).T
    known = np.concatenate(domain.comm.allgather(np.unique(patterns, axis=0)))
    distinct, markers = np.unique(np.vstack([known, patterns]), axis=0, return_inverse=True)
    markers = markers.ravel()[len(known) :].astype(np.int32)
    retagged = [
        each.reconstruct(subdomain_id=int(marker))
        for each, covers in zip(marked, distinct.T[1:], strict=True)
        for marker in (np.flatnonzero(covers) if covers.any() else [len(distinct)])
    ]
    return dolfinx.mesh.meshtags(domain, first.dim, entities, markers), retagged
