"""Kohn-Sham ground states of closed-shell atoms and molecules, in hartree atomic units."""

from dolfinx_symts._results.spectrum import KohnShamResult
from dolfinx_symts.kohn_sham._grids import atom_grid, molecule_grid
from dolfinx_symts.kohn_sham._problem import KohnShamProblem

__all__ = ["KohnShamProblem", "KohnShamResult", "atom_grid", "molecule_grid"]
