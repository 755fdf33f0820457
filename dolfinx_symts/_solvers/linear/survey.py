"""What an operator's coefficients promise for each preconditioner, read from its stencil.

A *spread* bounds the condition number of the preconditioned operator.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_symts._parallel.collective import anywhere, summed
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.operator import AnyOperator
from dolfinx_symts._tensor.arrays import Array, folded, pick
from dolfinx_symts._tensor.kernels.stencil import Stencil

_SAME = 1e-6  # two values of a coefficient that differ by less count as one
_ROUGH = 4  # a roughness of this many lowest eigenvalues adds one to the spread, as measured
_UNKNOWN_SPREAD = 100.0  # lets a factorisation win unless the grid is large
_FEW_JUMPS = 0.6  # the part of all grid lines that a simple shape may cross, twice each at most


class Survey(NamedTuple):
    """The worst of each quantity over the components."""

    spread: float = 1.0
    """Of the separable fit."""
    scaled_spread: float = math.inf
    """Of a constant operator between two diagonal scalings."""
    is_simple_shape: bool = False
    """Whether the coefficient is constant but for a body or two, with no potential to speak of."""
    contrast: float = 1.0
    anisotropy: float = 1.0
    peclet: float = 0.0
    """Of the whole box."""
    cell_peclet: float = 0.0
    waves: float = 0.0
    """How many times the lowest eigenvalue a negative potential is."""


def survey(operator: AnyOperator, free: Array) -> Survey:
    """Look at the coefficients. Collective."""
    slab, stencil = operator.slab, operator.stencil
    nodes, solved = (
        _Nodes(slab),
        [c for c, each in enumerate(free) if anywhere(slab.comm, each.any())],
    )
    found = [_of_component(nodes, stencil, c, free[c]) for c in solved]
    worst = Survey(*np.nan_to_num(np.max(found, axis=0), nan=np.inf, posinf=np.inf))
    return slab.comm.bcast(
        worst._replace(is_simple_shape=len(free) == 1 and found[0].is_simple_shape)
    )


class _Nodes:
    """Means and extremes of values on the owned nodes of one component. All is collective."""

    def __init__(self, slab: Slab) -> None:
        self.slab, self.dim, self.volumes = slab, len(slab.shape), slab.node_volumes[0]
        weights = [
            folded(a.integrals, [0] * (k in slab.kind.periodic)) for k, a in enumerate(slab.axes)
        ]
        self.weights = np.ix_(*pick(weights, slab.owned))
        edges = [np.append(np.diff(axis.nodes), np.nan) for axis in slab.axes]
        self.edges = np.ix_(*pick(edges, slab.owned))
        """The length of the edge above each node; NaN at the end of an axis."""

    def most(self, values: Array) -> float:
        return float(
            self.slab.comm.allreduce(np.fmax.reduce(values, None, initial=-np.inf), MPI.MAX)
        )

    def extremes(self, arrays: Iterable[Array]) -> tuple[float, float]:
        found = np.array([(self.most(-each), self.most(each)) for each in arrays]).max(axis=0)
        return -found[0], found[1]

    def mean(self, values: Array) -> float:
        total = np.vdot(self.volumes, values).real
        total = np.nansum(values * self.volumes) if np.isnan(total) else total
        return float(self.slab.comm.allreduce(total)) / self.slab.volume

    def profile(self, values: Array, k: int) -> Array:
        """Return the mean over each plane across an axis."""
        across = tuple(j for j in range(self.dim) if j != k)
        sums = np.sum(values * self.volumes, axis=across, keepdims=True) / self.weights[k]
        sums = sums if k == self.slab.long else summed(self.slab.comm, sums)
        return np.asarray(sums * self.slab.axes[k].length / self.slab.volume)

    def misfit(self, ratios: Array) -> float:
        """Return the spread that a potential causes, from its ratio to the model's.

        By Sobolev's inequality a narrow well matters through its 3/2-norm, not by its depth.
        """
        excesses = (np.maximum(each - 1, 0) for each in (ratios, 1 / ratios))
        return math.prod(1 + self.mean(each * np.sqrt(each)) ** (2 / 3) for each in excesses)


@np.errstate(all="ignore")
def _of_component(nodes: _Nodes, stencil: Stencil, c: int, free: Array) -> Survey:
    slab, axes = nodes.slab, range(nodes.dim)
    per_area = [math.prod(1 / nodes.weights[j] for j in axes if j != k) for k in axes]
    kappas = [np.abs(stencil.conductances[k, c]) * per_area[k] * nodes.edges[k] for k in axes]
    means = np.array(list(map(nodes.mean, kappas)))
    potential, has_flow = stencil.potential[c] / nodes.volumes, stencil.drifts.ndim > 0
    if not means.all():  # no diffusion along some axis, as in an equation for a rate
        spread = np.divide(*nodes.extremes([np.where(free, np.abs(potential), np.nan)])[::-1])
        return Survey(_UNKNOWN_SPREAD if means.any() or has_flow else spread)
    lowest = means @ (np.pi / np.array([axis.length for axis in slab.axes])) ** 2
    least, most = nodes.extremes(kappas[k] / means[k] for k in axes)
    spread = np.divide(*nodes.extremes(kappas[k] / nodes.profile(kappas[k], k) for k in axes)[::-1])
    # A scaling by √κ leaves the potential Δ√κ/√κ, which is of the order of its squared slope.
    slopes = [np.abs(np.diff(np.log(kappas[k]), axis=k, append=np.nan)) for k in axes]
    roughness = max(means[k] * nodes.most(slopes[k] / nodes.edges[k]) ** 2 / 4 for k in axes)
    found = Survey(
        spread, 1 + roughness / lowest / _ROUGH, False, most / least, means.max() / means.min()
    )
    if deepest := nodes.most(np.abs(potential) * free):
        found = _with_potential(
            found,
            nodes,
            potential / lowest,
            [k / m for k, m in zip(kappas, means, strict=True)],
            free,
        )
    if has_flow:
        flows = [np.abs(stencil.drifts[k, c]) * per_area[k] / kappas[k] for k in axes]
        return found._replace(
            peclet=sum(nodes.mean(flows[k]) * slab.axes[k].length for k in axes),
            cell_peclet=max(nodes.mean(flows[k] * nodes.edges[k]) for k in axes),
        )
    return found._replace(
        is_simple_shape=deepest <= least * lowest and _has_few_jumps(nodes, slopes)
    )


def _with_potential(
    found: Survey, nodes: _Nodes, potential: Array, kappas: Sequence[Array], free: Array
) -> Survey:
    """``potential`` is in units of the lowest eigenvalue without it, and ``kappas`` have mean 1."""
    profiles = [nodes.profile(potential.real, k) for k in range(nodes.dim)]
    fit = np.abs(sum(profiles) - (nodes.dim - 1) * nodes.mean(potential.real))
    spread = found.spread * nodes.misfit(np.where(free, (1 + np.abs(potential)) / (1 + fit), 1))
    relative = potential / reduce(np.fmax, kappas)
    sizes = np.abs(relative)
    scaled = found.scaled_spread * nodes.misfit(
        np.where(free, (1 + sizes) / (1 + nodes.mean(sizes)), 1)
    )
    inside = 1 - nodes.most(np.where(free, -np.abs(potential), np.nan))
    is_cancelled = np.finfo(float).eps * nodes.most(fit) > _SAME * inside
    return found._replace(
        spread=np.inf if is_cancelled else spread,  # a huge penalty leaves the fit no digits
        scaled_spread=scaled,
        waves=nodes.mean(np.maximum(-relative.real, 0)),
    )


def _has_few_jumps(nodes: _Nodes, slopes: Sequence[Array]) -> bool:
    comm, crossed = nodes.slab.comm, 0.0
    for k, each in enumerate(slopes):
        jumps = np.sum(each > _SAME, axis=k)
        jumps = (
            summed(comm, jumps)
            if k == nodes.slab.long
            else np.concatenate(comm.allgather(jumps.ravel()))
        )
        if jumps.max() > 2:
            return False
        crossed += np.mean(jumps > 0) / nodes.dim
    return crossed <= _FEW_JUMPS
