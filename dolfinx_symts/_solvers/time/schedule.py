"""The times that a step must not skip: jumps of the data, and the peaks of pulses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.ndimage

from dolfinx_symts._solvers.time.evolution import Evolution
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.kernels.expression import Node, ordered_nodes
from dolfinx_symts._tensor.kernels.intervals import COMPARISONS, switches, values_at

_RESOLUTION = 1e-30  # of the whole run; it matters only at t = 0, where floats are ever denser
_FORM_SAMPLES, _BOUNDARY_SAMPLES, _SPOT_CHECKS = 4096, 200, 8  # each of the last two calls bcs
_ZOOMS = 12  # of a factor 16 each, which locate a peak to round-off
_STANDS_OUT = 1e-8  # of a signal's size; a smaller change is round-off
_KEPT = 0.7  # a jump keeps its height when its interval is halved, and a slope only half of it


@dataclass(frozen=True)
class Schedule:
    """The same on every rank."""

    jumps: tuple[tuple[float, float], ...]
    """The last time before each, and the first after it."""
    landmarks: tuple[float, ...]
    """Peaks and zeros of the data. A step that ends there cannot skip a smooth pulse."""
    moves_boundary: bool


def find_schedule(evolution: Evolution, times: Sequence[float], known: Schedule | None) -> Schedule:
    """Search the data. ``known`` is another grid's, which saves most calls of bcs. Collective."""
    end = max(times, default=0.0)
    if not end:
        return Schedule((), (), False)
    start, signal = _RESOLUTION * end, cache(partial(_boundary_signal, evolution))

    def moves_at(points: Array) -> bool:
        return evolution.may_move_boundary and any(signal(t) != signal(0.0) for t in points)

    if known and (known.moves_boundary or not moves_at(_samples(start, end, _SPOT_CHECKS, []))):
        return known
    jumps, landmarks = [], []
    for node in ordered_nodes(evolution.signals):
        if node.operation in COMPARISONS:
            jumps += switches(node, end, start)
        else:
            landmarks += _landmarks(node, _samples(start, end, _FORM_SAMPLES, times))
    points = _samples(start, end, _BOUNDARY_SAMPLES, times)
    if moves := moves_at(points):
        for c, values in enumerate(np.transpose([signal(t) for t in points])):
            jumps += _jumps(lambda t, c=c: signal(t)[c], points, values)  # type: ignore[misc]
            landmarks += points[_peaks(values)].tolist()
    found = Schedule(tuple(sorted(set(jumps))), tuple(sorted(set(landmarks))), moves)
    return evolution.slab.comm.bcast(found)


def _samples(start: float, end: float, count: int, times: Sequence[float]) -> Array:
    """Spread points over the run, and over its early decades if the wanted times reach there."""
    first = min((t for t in times if t > 0), default=end)
    early: Any = np.geomspace(first / count, end, count // 2) if first < end / count else []
    points = np.unique(np.concatenate([np.linspace(start, end, count + 1), early, times]))
    # Two points that differ by round-off would show a slope that is not there.
    return points[np.diff(points, prepend=0.0) > _STANDS_OUT * points]


def _boundary_signal(evolution: Evolution, t: float) -> tuple[float, ...]:
    """Return a number for each component that changes whenever any of its boundary values do."""
    boundary, comm = evolution.boundary_at(float(t)), evolution.slab.comm
    parts = [each[fixed] for each, fixed in zip(boundary.values, boundary.fixed, strict=True)]
    random = np.random.default_rng(comm.rank)
    sums = [random.uniform(0.5, 1, len(each)) @ (each.real + each.imag / 3) for each in parts]
    return tuple(comm.bcast(comm.reduce(np.array(sums))))


def _peaks(values: Array) -> Array:
    """Return the samples at which a signal turns. Of a plateau, that is its first."""
    changes = np.diff(values)
    moving = np.flatnonzero(np.abs(changes) > _STANDS_OUT * np.abs(values[1:] + values[:-1]))
    return np.asarray(moving[:-1][np.diff(np.sign(changes[moving])) != 0] + 1)


def _landmarks(signal: Node, points: Array) -> list[float]:
    with np.errstate(all="ignore"):
        values = np.nan_to_num(values_at(signal, points), posinf=0, neginf=0)
        peaks, zeros = (
            _peaks(values),
            np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) < 0),
        )
        low, high = points[np.append(peaks - 1, zeros)], points[np.append(peaks, zeros) + 1]
        signs = np.append(np.sign(values[peaks - 1] - values[peaks]), 0 * zeros)[:, None]
        for _ in range(_ZOOMS if len(low) else 0):
            closer = np.linspace(low, high, 33, axis=1)
            found = np.nan_to_num(values_at(signal, closer))
            best = np.argmin(np.where(signs, signs * found, np.abs(found)), axis=1)
            low, high = (closer[np.arange(len(low)), np.clip(best + s, 0, 32)] for s in (-1, 1))
    return list(low.tolist())


def _jumps(
    signal: Callable[[float], float], points: Array, values: Array
) -> list[tuple[float, float]]:
    """Bisect each interval whose change stands out from its neighbours', for as long as it does."""
    widths, found = np.diff(points), []
    slopes = np.diff(values) / widths
    trends = scipy.ndimage.median_filter(slopes, 5, mode="mirror")
    excess = np.abs(slopes - trends) * widths
    usual = scipy.ndimage.median_filter(np.abs(np.gradient(trends)) * widths, 5, mode="mirror")
    noise = _STANDS_OUT * np.maximum(np.abs(values[1:]), np.abs(values[:-1]))
    for j in np.flatnonzero(excess > 4 * usual + noise):
        low, high, height = float(points[j]), float(points[j + 1]), excess[j]
        while low < (middle := (low + high) / 2) < high:
            halves = [(low, middle), (middle, high)]
            heights = [abs(signal(b) - signal(a) - trends[j] * (b - a)) for a, b in halves]
            if max(heights) < _KEPT * height and high - low < widths[j] / 4:
                break
            (low, high), height = halves[int(np.argmax(heights))], max(heights)
        else:
            found.append((low, high))
    return found
