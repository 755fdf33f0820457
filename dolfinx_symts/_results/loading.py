"""Reading saved results."""

from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.reading import read_archive
from dolfinx_symts._results.saving import Contents
from dolfinx_symts._results.series import TimeSeries
from dolfinx_symts._results.spectrum import EigenResult, KohnShamResult


def load(
    path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD
) -> TwoScaleFunction | EigenResult | TimeSeries:
    """Read what a result's ``save`` stored, on any number of ranks. Not collective.

    Args:
        path: The file.
        comm: The communicator that ``to_function`` and ``write`` will use.

    Returns:
        A result of the kind that was saved.

    Raises:
        ValueError: The file is damaged, is not a result, or comes from a newer release.
    """
    with Path(path).open("rb") as file:
        return result_from(read_archive(file, str(path)), comm)


def result_from(stored: Contents, comm: MPI.Comm) -> TwoScaleFunction | EigenResult | TimeSeries:
    """Wrap the contents of a file for the user."""
    functions = [TwoScaleFunction(u, stored.grid, stored.report, comm) for u in stored.functions]
    for function in functions:
        function._loaded_domain = stored.domain
    if stored.times is not None:
        return TimeSeries(np.array(stored.times), tuple(functions), stored.report)
    if stored.eigenvalues is None:
        return functions[0]._with_reactions(stored.reactions)
    if stored.energies is None:
        return EigenResult(np.array(stored.eigenvalues), functions, stored.report)
    return KohnShamResult(np.array(stored.eigenvalues), functions, stored.report, stored.energies)
