"""Making combined eigenfunctions orthonormal in m, without the fine grid."""

import itertools
from collections.abc import Callable

import numpy as np

from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._solvers.unknowns import Unknowns, solve_with_mass
from dolfinx_symts._tensor.arrays import Array, apply_kronecker, folded, products
from dolfinx_symts._tensor.functions.alignment import Modes, Spectrum, inverse_square_root, rotated
from dolfinx_symts._tensor.functions.norms import gram_of
from dolfinx_symts._tensor.grids.axis import gram_matrix
from dolfinx_symts._tensor.grids.scheme import Scheme
from dolfinx_symts._tensor.grids.space import SpaceKind

_SAME_PRODUCT = 1e-9  # two ways to compute one product differ by round-off alone


def orthonormalised(
    spectrum: Spectrum, scheme: Scheme, coarse_system: Callable[[], GridSystem], fine: GridContext
) -> Spectrum:
    """Return the closest functions that are orthonormal in m. Collective.

    Args:
        spectrum: The combined eigenpairs.
        scheme: Their grids.
        coarse_system: Builds the coarse system again, which only a weighted m needs.
        fine: The context of adding up.
    """
    if len(spectrum.modes) == 1:
        return spectrum
    densities = [
        _constant_density(each, fine.kind)
        for each in dict.fromkeys(m.mirrors[0] if m.mirrors else m for m in spectrum.modes)
    ]
    if densities[0] is not None and None not in densities:
        gram = densities[0] * gram_of(spectrum.functions())
    elif scheme.is_multilevel:  # each grid's modes are orthonormal, so their sums nearly are
        return spectrum
    else:
        gram = _weighted_gram(spectrum, coarse_system())
    return spectrum.rotated(inverse_square_root(gram))


def _constant_density(modes: Modes, kind: SpaceKind) -> float | None:
    """Return c if m acts on these modes as c times the L2 product."""
    plain = apply_kronecker([gram_matrix(axis, axis) for axis in modes.axes], modes.vectors)
    density = len(modes) / np.vdot(modes.vectors, plain).real
    mismatch = np.abs(
        folded(density * plain - modes.duals, [k - len(modes.axes) for k in kind.periodic])
    ).max()
    return float(density) if mismatch <= _SAME_PRODUCT * np.abs(modes.duals).max() else None


def _weighted_gram(spectrum: Spectrum, system: GridSystem) -> Array:
    """Return the m-products of the combined functions, from each grid's own mass matrix.

    Functions that are fine along different axes meet on no grid that was assembled. Their
    product is taken to be that of their projections onto the coarse space, which is exact for
    nested grids and a weight that is a product of functions of one coordinate.
    """
    slab = system.slab
    unknowns = Unknowns(slab, system.boundary.fixed | (system.mass.diagonal == 0))

    def project(moments: Array) -> Array:
        return slab.gather(solve_with_mass(system.mass, unknowns, slab.local_dual(moments)))

    modes = spectrum.modes
    tested = [
        rotated(own.duals_on(slab.axes), mixture)
        for own, mixture in zip(modes, spectrum.mixtures, strict=True)
    ]
    projected = [np.array([project(each) for each in moments]) for moments in tested]
    count = len(spectrum.eigenvalues)
    gram = np.zeros((count, count), projected[0].dtype)
    for (i, left), (j, right) in itertools.product(enumerate(spectrum.weights), repeat=2):
        same_grid = modes[i].axes == modes[j].axes
        gram += left * right * (np.eye(count) if same_grid else products(tested[i], projected[j]))
    return gram
