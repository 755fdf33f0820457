"""The degree and the first vertices on an `AdaptiveGrid`, from a look at the problem's data."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.ndimage

from dolfinx_symts._method.driver import Driver
from dolfinx_symts._method.goal import Goal
from dolfinx_symts._method.settings import Settings
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.adaptive import with_vertices
from dolfinx_symts._tensor.kernels.features import Features, features_of

_DEGREES = [(1e-9, 8), (3e-4, 6), (math.inf, 5)]  # the quickest down to each relative tolerance
_USUAL_RTOL = 1e-6  # an absolute tolerance does not tell how many digits it asks for
_DEGREE_BESIDE_JUMPS = 2  # a jump inside cells converges as slowly at any degree
_DEGREE_IF_ASSEMBLED = 3  # a matrix takes the sixth power of the degree for each cell
_FIRST_NODES = 8  # along each axis
_MOST_JUMPS = 64  # along one axis; more are a texture, and not worth a vertex each
_GROWTH = 4  # of the cells that lead away from a peak
_CROWDED = 0.3  # a vertex is left out if another is within this part of the cell that it bounds
_CLOSEST = 1e-9  # two jumps within this part of the side are one
_PROBED_CELLS = 2**18  # in the search for spots; a mesh of them takes a fraction of a second
_MOST_SPOTS, _SPOT = 8, 1 / 20  # more are a texture, and any first grid notices wider ones
_LINES, _FIRST_CUTS, _CUTS, _ROUNDS = 12, 64, 32, 5
"""Data on cells are probed on lines of cells, which are cut again wherever the data jump. That
finds a jump to 5e-10 of the side."""
_JUMP, _TINY_JUMP = 0.02, 1e-9  # against the values beside it, and against the largest value
_TYPED_DIGITS = 6  # of a number that a person would compare a coordinate with


def first_settings(driver: Driver, goal: Goal) -> Settings:
    """Return the settings with a degree, and a grid that misses no feature. Collective."""
    settings = driver.settings
    with driver.scheduler.prepare(driver.equation, settings.grid.coarse) as grid:
        findings, formulas = grid.system.findings, grid.system.formulas()
        is_assembled = grid.monitor.statistics.assembly == "dolfinx"
    features = features_of(formulas, settings.grid.box)
    if findings.cell_means:
        features = _with_cell_peaks(driver, features)
    if findings.cell_means and findings.has_jumps:
        features = [_with_cell_jumps(driver, k, each) for k, each in enumerate(features)]
    degree = settings.degree
    if not settings.has_degree:
        degree = next(p for least, p in _DEGREES if (goal.rtol or _USUAL_RTOL) <= least)
        if is_assembled:
            degree = _DEGREE_IF_ASSEMBLED
        if any(each.has_curved_jumps for each in features):
            degree = _DEGREE_BESIDE_JUMPS
    sides = zip(features, *settings.grid.box, strict=True)
    fractions = settings.comm.bcast([_fractions(*each, degree) for each in sides])
    return replace(settings, degree=degree, grid=with_vertices(settings.grid, fractions))


def _fractions(features: Features, low: float, high: float, degree: int) -> Array:
    """Return vertices at the jumps, around the peaks, and evenly in the space that is left."""
    side, cells = high - low, max(2, 2 ** math.ceil(math.log2(_FIRST_NODES / degree)))
    jumps = features.jumps if len(features.jumps) <= _MOST_JUMPS else []
    wishes = [((x - low) / side, _CLOSEST) for x in jumps]
    for centre, width in features.peaks:
        wishes += _around((centre - low) / side, width / side)
    wishes += [(j / cells, 1 / cells) for j in range(1, cells)]
    kept = [0.0, 1.0]
    for position, cell in sorted(wishes, key=lambda wish: wish[1]):
        if 0 < position < 1 and min(abs(position - each) for each in kept) > _CROWDED * cell:
            kept.append(position)
    return np.sort(kept)


def _around(centre: float, width: float) -> Iterator[tuple[float, float]]:
    """Yield vertices for a peak, each with the size of the cell that it bounds."""
    yield centre, width
    distance = 2 * width
    while distance < 1 / _GROWTH:
        yield from [(centre - distance, distance), (centre + distance, distance)]
        distance *= _GROWTH


def _with_cell_peaks(driver: Driver, features: Sequence[Features]) -> list[Features]:
    """Add the small spots in which tags or Functions stand out. It solves nothing."""
    grid = driver.settings.grid
    cells = round(_PROBED_CELLS ** (1 / grid.dim))
    found = _probe(driver, [np.arange(cells + 1) / cells] * grid.dim)
    spots: list[tuple[slice, ...]] = []
    for means in found.cell_means.values():
        excess = np.abs(means - np.median(means.real)).max(axis=0)
        if excess.max() > _JUMP * np.abs(means).max():
            own = scipy.ndimage.find_objects(scipy.ndimage.label(excess > excess.max() / 2)[0])
            spots += own if len(own) <= _MOST_SPOTS else []
    extended = []
    for k, (each, low, high) in enumerate(zip(features, *grid.box, strict=True)):
        ends = (high - low) / cells * np.array([(s[k].start, s[k].stop) for s in spots])
        peaks = [(low + (a + b) / 2, (b - a) / 2) for a, b in ends if b - a < _SPOT * (high - low)]
        extended.append(each._replace(peaks=[*each.peaks, *peaks]))
    return extended


def _with_cell_jumps(driver: Driver, k: int, features: Features) -> Features:
    """Add the planes across axis k at which tags or Functions jump. It solves nothing."""
    grid, width = driver.settings.grid, 1 / _FIRST_CUTS
    vertices, across = (np.arange(count + 1) / count for count in (_FIRST_CUTS, _LINES))
    for attempt in range(1 + _ROUNDS):
        lines = _jumping_lines(
            _probe(driver, [vertices if j == k else across for j in range(grid.dim)]),
            k,
            len(vertices) - 2,
        )
        # A round interface crosses up to 2 lines for each other axis at one place, by symmetry.
        (planes,) = np.nonzero(lines >= 3 ** (grid.dim - 1))
        if attempt == 0:
            is_curved = bool(np.count_nonzero(lines) > 2 * len(planes))
            features = features._replace(has_curved_jumps=features.has_curved_jumps or is_curved)
        if not 0 < len(planes) <= _MOST_JUMPS // 2 or features.has_curved_jumps:
            return features
        found, width = vertices[planes + 1], width / _CUTS
        near = np.round(found / width)[:, None] + np.arange(-_CUTS, _CUTS + 1)
        vertices = np.union1d([0, 1], np.clip(near * width, 0, 1))
    low, high = grid.box[0][k], grid.box[1][k]
    jumps = _as_typed(low + (high - low) * found, _CLOSEST * (high - low))
    return features._replace(jumps=[*features.jumps, *jumps])


def _as_typed(positions: Iterable[float], accuracy: float) -> list[float]:
    """Round where that is within the accuracy, since ``x <= 0.3`` needs its vertex exactly."""
    pairs = [(x, float(f"{x:.{_TYPED_DIGITS}g}")) for x in positions]
    return [short if abs(short - x) <= accuracy else x for x, short in pairs]


def _probe(driver: Driver, fractions: Sequence[Array]) -> Findings:
    settings = driver.settings
    grid = with_vertices(settings.grid, fractions)
    scheduler = driver.scheduler.with_settings(replace(settings, grid=grid, degree=1))
    with scheduler.prepare(driver.equation, grid.coarse) as prepared:
        findings: Findings = prepared.system.findings
    return findings


def _jumping_lines(findings: Findings, k: int, count: int) -> Array:
    """Count the lines of cells on which the data jump, at each inner vertex of axis k."""
    lines = np.zeros(count, int)
    for means in findings.cell_means.values():
        values = np.moveaxis(means, 1 + k, 1).reshape(len(means), count + 1, -1)
        sizes = np.abs(values)
        least = _JUMP * (sizes[:, 1:] + sizes[:, :-1]) + _TINY_JUMP * sizes.max()
        lines = np.maximum(lines, np.any(np.abs(np.diff(values, axis=1)) > least, axis=0).sum(1))
    return lines
