"""Energy and eigenvalues of the combined orbitals on the fine grid, a slab on each rank.

The energy is stationary at the ground state, so for a cusp this is clearly more accurate than
combining the energies of the single grids.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from dolfinx_symts._parallel.collective import summed
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.operator import Integrals, Operator, plain_mass
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.alignment import Spectrum, inverse_square_root, rotated
from dolfinx_symts._tensor.functions.norms import gram_of
from dolfinx_symts.kohn_sham._coulomb import Hartree, gradient_terms, nuclear_potential
from dolfinx_symts.kohn_sham._model import Molecule
from dolfinx_symts.kohn_sham._points import Points


def evaluate(molecule: Molecule, spectrum: Spectrum, slab: Slab) -> Spectrum:
    """Return orthonormal orbitals that diagonalise their own Hamiltonian. Collective."""
    nodes = [axis.nodes[own] for axis, own in zip(slab.axes, slab.owned, strict=True)]
    orbitals = np.array([u.sample(nodes)[None] for u in spectrum.functions()])

    def matrix(operator: Operator) -> Array:
        rows = orbitals.reshape(len(orbitals), orbitals[0].size).conj()
        products = summed(slab.comm, np.array([rows @ operator.apply(u).ravel() for u in orbitals]))
        return products.T if np.iscomplexobj(orbitals) else products.real

    # Orthonormalise the orbitals, and find the potentials of their density.
    normalising = inverse_square_root(matrix(plain_mass(slab)))
    orbitals = rotated(orbitals, normalising)
    points = Points(slab, slab.axes[0].degree + 2)
    density = points.density(orbitals)
    nuclear = nuclear_potential(molecule.nuclei, points)
    electrostatics = Hartree(molecule, points)
    hartree = electrostatics.potential(density)
    energy_per_electron, potential = molecule.exchange_correlation(density)

    kinetic = matrix(Operator(Integrals("the kinetic energy", slab, gradient_terms(0.5, slab))))
    energies = {
        "kinetic": 2 * float(np.trace(kinetic).real),
        "nuclear": points.integral(density * nuclear),
        "hartree": electrostatics.energy(density, hartree),
        "exchange-correlation": points.integral(density * energy_per_electron),
    }
    if molecule.repulsion:
        energies["repulsion"] = molecule.repulsion

    # Diagonalise the Hamiltonian within the span of the orbitals.
    potential += nuclear + hartree
    eigenvalues, basis = scipy.linalg.eigh(kinetic + matrix(points.operator([], potential)))
    result = replace(spectrum, eigenvalues=eigenvalues, energies=energies)
    result = result.rotated(normalising @ basis)
    # On grids that are not nested, the sum of the components is not quite its interpolant.
    return result.rotated(inverse_square_root(gram_of(result.functions()))).canonical()
