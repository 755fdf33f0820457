"""Energy and eigenvalues of the combined orbitals on the fine grid, without a mesh.

The energy is stationary at the ground state, so for a cusp this is clearly more accurate than
combining the energies of the single grids.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_symts._parallel.collective import summed
from dolfinx_symts._tensor.alignment import Spectrum, inverse_square_root, rotated
from dolfinx_symts._tensor.arrays import Array, outer, products
from dolfinx_symts._tensor.axis import Axis, gram_matrix
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.fast_diagonalisation import FastDiagonalisation
from dolfinx_symts._tensor.norms import gram_of, inner_products
from dolfinx_symts._tensor.quadrature import Block, default_degree, gauss_line, point_blocks
from dolfinx_symts.kohn_sham._model import Atom, radius


def evaluate(atom: Atom, spectrum: Spectrum, axes: tuple[Axis, ...], comm: MPI.Comm) -> Spectrum:
    """Return orthonormal orbitals that diagonalise their own Hamiltonian. Collective."""
    orbitals = np.array([u.sample([axis.nodes for axis in axes]) for u in spectrum.functions()])
    normalising = inverse_square_root(inner_products([Component(axes, orbitals)])[0, 0])
    fine = Component(axes, rotated(orbitals, normalising))
    kinetic = 0.5 * np.sum([inner_products([fine], k)[0, 0] for k in range(3)], axis=0)

    nuclear, cloud, xc, hartree = matrices = np.zeros((4, *kinetic.shape), kinetic.dtype)
    neutral_charge, xc_energy = np.zeros(orbitals.shape[1:]), 0.0
    for block in _own_blocks(axes, comm):
        values, weights, r = block.interpolate(axes, fine.values), block.weights, radius(block.x)
        weighted, density = weights * values, 2 * np.sum((values.conj() * values).real, axis=0)
        radial = sum(block.x[k] * block.interpolate(axes, fine.values, k) for k in range(3)) / r
        energy_per_electron, potential = atom.exchange_correlation(density)
        nuclear += atom.charge / 2 * products(weighted, radial)
        cloud += products(weighted, atom.cloud_potential(r) * values)
        xc += products(weighted, potential * values)
        xc_energy += np.vdot(weights * density, energy_per_electron)
        decay = outer([np.exp(-((atom.cloud_rate * x.ravel()) ** 2)) for x in block.x])
        block.test(density - atom.cloud_peak * decay, neutral_charge)

    remainder = _poisson(axes, 4 * math.pi * summed(comm, neutral_charge))
    for block in _own_blocks(axes, comm):
        values = block.interpolate(axes, fine.values)
        hartree += products(block.weights * values, block.interpolate(axes, remainder) * values)
    summed(comm, matrices)
    nuclear += nuclear.conj().T

    def for_all_electrons(matrix: Array) -> float:
        return 2 * float(np.trace(matrix).real)

    neutral_energy = float(np.vdot(neutral_charge, remainder)) / 2
    energies = {
        "kinetic": for_all_electrons(kinetic),
        "nuclear": for_all_electrons(nuclear),
        "hartree": for_all_electrons(cloud) - atom.cloud_energy + neutral_energy,
        "exchange-correlation": float(comm.allreduce(xc_energy)),
    }
    eigenvalues, basis = scipy.linalg.eigh(kinetic + matrices.sum(axis=0))
    result = replace(spectrum, eigenvalues=eigenvalues, energies=energies).rotated(
        normalising @ basis
    )
    # On grids that are not nested, the sum of the components is not quite its interpolant.
    gram = gram_of(result.functions())
    return result.rotated(inverse_square_root(gram)).canonical()


def _own_blocks(axes: Sequence[Axis], comm: MPI.Comm) -> Iterator[Block]:
    lines = [gauss_line(axis, default_degree(axis.degree)) for axis in axes]
    return itertools.islice(point_blocks(lines, range(3)), comm.rank, None, comm.size)


def _poisson(axes: Sequence[Axis], load: Array) -> Array:
    """Solve with the Laplacian and zero boundary values."""
    stiffness, mass = (
        [gram_matrix(axis, axis, derivative)[1:-1, 1:-1] for axis in axes]
        for derivative in (True, False)
    )
    inverse = FastDiagonalisation(stiffness, mass)
    inverse.factor()
    return np.pad(inverse.solve(load[1:-1, 1:-1, 1:-1]), 1)
