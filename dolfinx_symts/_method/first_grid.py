"""The first vertices on an `AdaptiveGrid`, from a search of the problem's data."""

from collections.abc import Sequence

import numpy as np

from dolfinx_symts._method.driver import Driver
from dolfinx_symts._method.probes import add_sampled_features
from dolfinx_symts._parallel.errors import warn
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.kernels.features import (
    MOST_PLANES,
    Features,
    data_parts,
    features_of,
    with_spots_seen,
)

_CLOSEST = 2e-12
"""Two planes within this part of the largest coordinate are one."""

_LONGEST = 0.6
"""No first cell is longer than this part of its side."""


def data_features(driver: Driver) -> tuple[Features, bool]:
    """Search the coefficients, the loads, and the boundary and initial values. Collective.

    Also tell whether the solves will need DOLFINx's matrix.
    """
    settings = driver.settings
    with driver.scheduler.prepare(driver.equation, settings.grid.coarse) as grid:
        formulas = grid.system.formulas()
        is_assembled = grid.monitor.statistics.assembly == "dolfinx"
        has_samples = bool(grid.system.samples())
    features = features_of(data_parts(formulas), np.transpose(settings.grid.box))
    if not all(witnesses.is_complete for witnesses in features.witnesses):
        warn(
            "A formula in the forms may have a narrow spot that could not be found, because its "
            "bounds are too loose. Write squares as (x[0] - c)**2, and do not multiply them out."
        )
    if has_samples:
        add_sampled_features(driver, features)
    return features, is_assembled or settings.options.has("pc_type", "st_type", "st_pc_type")


def first_vertices(features: Features, box: Sequence[Sequence[float]]) -> list[Array]:
    """Return vertices at the planes, in the middle of long cells, and around the spots."""
    vertices = []
    for planes, low, high in zip(features.planes, *box, strict=True):
        closest = _CLOSEST * max(abs(low), abs(high))
        inside = np.sort([x for x in planes if low + closest < x < high - closest])
        inside = inside[np.diff(inside, prepend=low) > closest][: MOST_PLANES + 1]
        along = np.union1d([low, high], inside if len(inside) <= MOST_PLANES else [])
        middles = (along[1:] + along[:-1]) / 2
        vertices.append(np.union1d(along, middles[np.diff(along) > _LONGEST * (high - low)]))
    return with_spots_seen(vertices, features.witnesses)
