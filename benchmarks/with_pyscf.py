"""The same molecules in Gaussian bases."""

from problems import MOLECULES
from pyscf import dft, gto


def molecule(name, basis, fitted=False):
    """``fitted`` asks for density fitting, which is quicker for all but small bases."""
    nuclei, energy = MOLECULES[name]

    def work():
        solver = dft.RKS(gto.M(atom=nuclei, unit="bohr", basis=basis, verbose=0), xc="lda,vwn5")
        return (solver.density_fit() if fitted else solver).set(conv_tol=1e-5).kernel()

    return work, lambda found: abs(found - energy)
