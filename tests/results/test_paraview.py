"""Everything that `write` makes is read back by VTK, and probed at random points."""

import tracemalloc

import numpy as np
import pytest
from dolfinx import has_adios2
from helpers import COMM, poisson, random_points, schroedinger
from vtk_readers import probe, read

import dolfinx_symts as symts
from dolfinx_symts._tensor.grids.grid import axes_of

PROBE_TOLERANCE = 1e-3  # VTK accepts a point that is this far outside a cell
SUFFIXES = [".vtr", ".pvd", ".xdmf", *[".bp"] * has_adios2]


def solve(dim=3, degree=2, load=1.0):
    grid = symts.TwoScaleGrid(
        3, 6, box=(0, (1, 1.5, 2)[:dim]), grading=symts.point_grading(0.3, 0.7)
    )
    return symts.LinearProblem(poisson(lambda x: load * (1 + x[0])), grid, degree=degree).solve()


def mismatch(path, u, x=None, name="u"):
    """The largest error at the points, relative to the largest value; NaN if a point is lost."""
    x = random_points(u.grid) if x is None else x
    found = COMM.bcast(probe(read(path), name, x) if COMM.rank == 0 else None)
    return np.abs(found - u(x).real).max() / np.abs(u(x)).max()


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (2, 8), (3, 1), (3, 2), (3, 4)])
def test_vtk_finds_every_point_and_its_value(suffix, dim, degree, folder):
    u, path = solve(dim, degree), folder / "new" / f"u{suffix}"
    u.write(path)
    is_linear = suffix in (".vtr", ".xdmf") and degree > 1  # between the points
    assert mismatch(path, u) < (0.2 / degree**2 if is_linear else PROBE_TOLERANCE)
    if is_linear:
        inner = [axis.equispaced_nodes[1:-1:2] for axis in axes_of(u.grid, u.grid.fine, degree)]
        assert mismatch(path, u, np.reshape(np.meshgrid(*inner), (dim, -1))) < 1e-5


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_sweep_with_awkward_names_keeps_every_file(suffix, folder):
    results = {
        name: solve(2, 1, load)
        for load, name in enumerate(["f0.5", "f0.7", "t=12:30 & é", "f0%2E5"], 1)
    }
    for name, u in results.items():
        u.write(folder / (name + suffix))
    assert all(
        mismatch(folder / (name + suffix), u) < PROBE_TOLERANCE for name, u in results.items()
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_several_eigenfunctions_on_other_cells(suffix, folder):
    result = symts.EigenProblem(schroedinger(), symts.TwoScaleGrid(4, 4, box=(0, (1, 2)))).solve(
        count=2
    )
    result.write(folder / f"modes{suffix}", cells=(8, 12))
    for j, u in enumerate(result.eigenfunctions):
        assert mismatch(folder / f"modes{suffix}", u, name=f"u{j}") < PROBE_TOLERANCE


@pytest.mark.serial
def test_a_large_rectilinear_file_is_written_in_blocks(folder):
    u = solve()
    tracemalloc.start()
    u.write(folder / "u.vtr", cells=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (folder / "u.vtr").stat().st_size / 4
    assert mismatch(folder / "u.vtr", u) < 1e-3


def test_the_memory_check_sees_the_refined_mesh_of_xdmf(folder):
    u = solve(3, 8)
    u.to_function(memory_limit=2e7)
    with pytest.raises(MemoryError, match="48x48x48"):
        u.write(folder / "u.xdmf", memory_limit=2e7)


def test_bad_paths(folder):
    u = solve()
    with pytest.raises(ValueError, match="suffix"):
        u.write(folder / "u.txt")
    (folder / "file").touch()
    for name in "u.pvd", "u.vtr":
        with pytest.raises(OSError, match="file"):
            u.write(folder / "file" / name)
    with pytest.raises(OSError, match="GB, more than is free"):
        u.write(folder / "u.vtr", cells=10**5)
