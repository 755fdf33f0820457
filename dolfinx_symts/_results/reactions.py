"""Reading the reactions of a result, which has one for each ``[axis, side, component]``."""

import numpy as np

from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.faces import Faces, checked_faces


def reaction_on(
    faces: Faces, reactions: Array | None, shape: tuple[int, ...]
) -> float | complex | Array:
    """Add up the reactions on these faces. NaN stands for a face without a condition."""
    if reactions is None:
        raise ValueError(
            "This function has no reactions. They come with the result of a LinearProblem or a "
            "NonlinearProblem, and are not in files of format versions 1 and 2."
        )
    named = checked_faces(faces, len(reactions))
    for face in named:
        if faces is not None and np.isnan(reactions[face]).all():
            raise ValueError(
                f"The face {str(face)!r} has no Dirichlet condition, and so no reaction."
            )
    total: Array = np.nansum([reactions[face] for face in named], axis=0)
    return total if shape else total.item()
