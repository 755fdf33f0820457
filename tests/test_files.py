"""Saved results, files for ParaView, plots and reports."""

import json
import zipfile
from xml.etree import ElementTree

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
from dolfinx import has_adios2, io
from helpers import COMM, ROOT, poisson, random_points, schroedinger

import dolfinx_symts as symts

GRID = symts.TwoScaleGrid(3, 7, box=(0, (1, 1, 2)), grading=np.square)


@pytest.fixture(scope="module")
def u():
    return symts.LinearProblem(poisson(), GRID, degree=2).solve()


def assert_same(loaded, original):
    x = random_points(original.grid)
    assert np.array_equal(loaded.gradient(x), original.gradient(x))
    assert np.allclose(
        loaded.sample(None, None, None), original.sample(None, None, None), atol=1e-14
    )
    assert (loaded.report, loaded.degree) == (original.report, original.degree)
    assert (loaded.grid.fine, loaded.grid.box) == (original.grid.fine, original.grid.box)


def test_round_trip_on_another_number_of_ranks(u, folder):
    if COMM.rank == 0:
        u.save(folder / "u.symts")
    COMM.barrier()
    loaded = symts.load(folder / "u.symts", MPI.COMM_SELF)
    assert_same(loaded, u)
    assert loaded.to_function().x.array.size == 15**3


def test_round_trip_of_eigenpairs_and_postprocessed_functions(folder):
    result = symts.EigenProblem(schroedinger(), symts.TwoScaleGrid(5, 10)).solve(count=3)
    result.save(folder / "modes")
    loaded = symts.load(folder / "modes")
    assert np.array_equal(loaded.eigenvalues, result.eigenvalues)
    for pair in zip(loaded.eigenfunctions, result.eigenfunctions, strict=True):
        assert_same(*pair)
    for when in "after", "before":
        better = loaded.eigenfunctions[2].postprocess(when)
        better.save(str(folder / when))
        assert_same(symts.load(str(folder / when)), better)


@pytest.mark.serial
def test_the_accuracy_of_a_billion_cells_fits_in_ten_megabytes(folder):
    random = np.random.default_rng(0).random
    symts.combine(symts.TwoScaleGrid(32, 1024), random(33**3), [random(1025 * 33**2)]).save(
        folder / "u"
    )
    assert (folder / "u").stat().st_size < 10e6


def test_files_of_format_1_still_open():
    """Each holds the result of `poisson()` or `schroedinger()` on `GRID`."""
    function = symts.load(ROOT / "tests/data/function-v1.symts")
    fresh = symts.LinearProblem(poisson(), GRID).solve().postprocess()
    assert function.error(fresh) < 1e-10
    assert function.report.symmetry == ((0, 1), (2,))
    modes = symts.load(ROOT / "tests/data/eigen-v1.symts")
    fresh = symts.EigenProblem(schroedinger(), GRID, degree=2).solve(count=2)
    assert modes.eigenvalues == pytest.approx(fresh.eigenvalues, rel=1e-10)
    assert modes.eigenfunctions[1].error(fresh.eigenfunctions[1]) < 1e-7


@pytest.mark.serial
def test_damaged_foreign_and_newer_files(u, folder):
    path = folder / "u"
    u.save(path)
    good = path.read_bytes()
    for position in range(0, len(good), 97):
        path.write_bytes(good[:position])
        with pytest.raises(ValueError, match="damaged"):
            symts.load(path)
        path.write_bytes(good[:position] + bytes([good[position] ^ 0x55]) + good[position + 1 :])
        try:
            loaded = symts.load(path)
        except ValueError as error:
            assert "dolfinx_symts saved" in str(error)
        else:  # the byte was one of the archive's that carry no data
            assert_same(loaded, u)

    np.savez(folder / "other.npz", a=np.arange(3))
    with pytest.raises(ValueError, match="not a result"):
        symts.load(folder / "other.npz")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "dolfinx_symts", "version": 3}))
    with pytest.raises(ValueError, match="version 3, newer.*Upgrade"):
        symts.load(path)
    with pytest.raises(FileNotFoundError):
        symts.load(folder / "missing")


@pytest.mark.serial
def test_a_failed_save_leaves_the_old_file(u, folder, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (folder / "u").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        u.save(folder / "u")
    assert [each.read_text() for each in folder.iterdir()] == ["old"]


def test_vtk_output_reads_back_whole(u, folder):
    u.write(folder / "new" / "u.pvd", cells=(4, 3, 2))
    cells = 0
    for piece in (folder / "new").glob("*.vtu"):
        root = ElementTree.parse(piece).getroot()

        def numbers(path, root=root):
            return np.array((root.find(path).text or "").split(), float)

        x = numbers(".//Points/DataArray").reshape(-1, 3).T
        name = "u_real" if root.find(".//*[@Name='u']") is None else "u"
        assert np.allclose(numbers(f".//PointData/*[@Name='{name}']"), u(x), atol=1e-6)
        cells += np.count_nonzero(numbers(".//CellData/*[@Name='vtkGhostType']") == 0)
    assert cells == 24


def test_xdmf_takes_degree_2(u, folder):
    u.write(folder / "u.xdmf", cells=3)
    with io.XDMFFile(COMM, folder / "u.xdmf", "r") as file:
        assert file.read_mesh().geometry.index_map().size_global == 7**3
    item = ElementTree.parse(folder / "u.xdmf").find(".//Attribute/DataItem")
    assert item.get("Dimensions") == f"{7**3} 1"


@pytest.mark.skipif(not has_adios2, reason="needs ADIOS2")
def test_vtx_takes_several_eigenfunctions(folder):
    result = symts.EigenProblem(schroedinger(), GRID, degree=2).solve(count=2)
    result.write(folder / "modes.bp")
    metadata = (folder / "modes.bp" / "md.0").read_bytes()
    assert b"u0" in metadata and b"u1" in metadata


def test_bad_paths(u, folder):
    with pytest.raises(ValueError, match="suffix"):
        u.write(folder / "u.txt")
    (folder / "file").touch()
    with pytest.raises(OSError, match="file"):
        u.write(folder / "file" / "u.pvd")


@pytest.mark.serial
def test_plots_show_the_values(u):
    plane, line = u.plot(), u.plot(0.5, 0.5, None)
    z, values = line.lines[0].get_data()
    assert np.allclose(values, u([0.5 + 0 * z, 0.5 + 0 * z, z]))
    assert plane.collections[0].get_array().max() == pytest.approx(
        u([0.5, 0.5, 1])[0].real, rel=0.01
    )
    assert plane.get_title() == "$x_3 = 1$"
    plt.close("all")
    with pytest.raises(ValueError, match="one or two are None"):
        u.plot(None, None, None)


def test_reports(u):
    text = str(u.report)
    assert text.startswith("method: two-scale, symmetry: x[0] <-> x[1]\n")
    assert "7x3x3" in text and max(map(len, text.splitlines())) <= 100
    assert len(ElementTree.fromstring(f"<b>{u.report._repr_html_()}</b>").findall(".//tr")) == 4
    data = json.loads(json.dumps(u.report.to_dict()))
    assert [each["unknowns"] for each in data["solves"]] == [125, 325, 325]
    assert all(each == u.report for each in COMM.allgather(u.report))
