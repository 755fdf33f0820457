"""Reading the reactions of a result, one for each ``[axis, side, *region, component]``."""

import numpy as np

from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.bodies.layout import Layout
from dolfinx_symts._tensor.grids.faces import Faces, checked_faces


def reaction_on(
    faces: Faces, reactions: Array | None, shape: tuple[int, ...], layout: Layout | None
) -> float | complex | Array:
    """Add up the reactions on these faces. NaN stands for a face without a condition."""
    if reactions is None:
        raise ValueError(
            "This function has no reactions. They come with the result of a LinearProblem or a "
            "NonlinearProblem, and are not in files of format versions 1 and 2."
        )
    is_wanted = _marked(faces, len(reactions), layout)
    names = [faces] if faces is None or isinstance(faces, str) else list(faces)
    for name in filter(None, names):
        if np.isnan(reactions[_marked(name, len(reactions), layout)]).all():
            raise ValueError(f"The face {name!r} has no Dirichlet condition, and so no reaction.")
    total: Array = np.nansum(reactions[is_wanted], axis=0)
    return total if shape else total.item()


def _marked(faces: Faces, dim: int, layout: Layout | None) -> Array:
    if layout is not None:
        return np.isin(layout.surfaces, layout.markers(faces))
    marked = np.zeros((dim, 2), bool)
    for face in checked_faces(faces, dim):
        marked[face] = True
    return marked
