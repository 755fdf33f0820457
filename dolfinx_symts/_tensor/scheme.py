"""Combination schemes: the grids that a method solves on, with their weights."""

from dataclasses import dataclass

from dolfinx_symts._tensor.grid import Cells


@dataclass(frozen=True)
class Scheme:
    """A weighted sum of solutions on ``grids`` that stands in for the one on ``fine``.

    The first grid is the coarsest; eigenvectors are aligned to it.
    """

    weights: tuple[int, ...]
    grids: tuple[Cells, ...]
    fine: Cells


def two_scale_scheme(coarse: Cells, fine: Cells) -> Scheme:
    """Return the paper's B: the d grids that are fine along one axis, less d - 1 coarse ones."""
    dim = len(coarse)
    anisotropic = [(*coarse[:k], fine[k], *coarse[k + 1 :]) for k in range(dim)]
    return Scheme((1 - dim, *[1] * dim), (coarse, *anisotropic), fine)


def full_scheme(fine: Cells) -> Scheme:
    """Return the standard method: the fine grid alone."""
    return Scheme((1,), (fine,), fine)
