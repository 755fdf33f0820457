"""Reading what `write` makes with VTK itself, as ParaView does."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from vtkmodules.util import numpy_support
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLRectilinearGridReader

# The wheel's ADIOS2 must not meet DOLFINx's in one process.
UNPACK_BP = """
import sys, adios2, numpy
with adios2.FileReader(sys.argv[1]) as file:
    arrays = {}
    for name in set(file.available_variables()) - {"NumberOfNodes", "NumberOfCells",
    "NumberOfEntities", "step"}:
        for step, blocks in enumerate(file.all_blocks_info(name)):
            for block in range(len(blocks)):
                arrays[f"{step}/{block}/{name}"] = file.read(name, step_selection=[step, 1],
                block_id=block)
numpy.savez(sys.argv[2], **arrays)
"""


def read(path, step=0):
    """Return the pieces of a file at one time step, as VTK data sets."""
    if path.suffix == ".bp":
        return read_bp(path, step)
    if path.suffix == ".xdmf" and Path(sys.base_prefix, "conda-meta").exists():
        pytest.skip("the XDMF reader in VTK's wheel crashes beside conda's libraries")
    kinds = {
        ".vtr": vtkXMLRectilinearGridReader,
        ".pvd": vtkXMLPUnstructuredGridReader,
        ".xdmf": vtkXdmfReader,
    }
    reader = kinds[path.suffix]()
    if path.suffix == ".pvd":  # only ParaView has a reader for the list itself
        path = path.parent / ElementTree.parse(path).findall(".//DataSet")[step].get("file")
    reader.SetFileName(str(path))
    reader.Update()
    if path.suffix == ".xdmf" and step:
        reader.UpdateTimeStep(float(ElementTree.parse(path).findall(".//Time")[step].get("Value")))
    data = reader.GetOutputDataObject(0)
    if not data.IsA("vtkMultiBlockDataSet"):
        return [data]
    return [data.GetBlock(j) for j in range(data.GetNumberOfBlocks())]


def read_bp(path, step):
    """VTK's wheel has no reader for these, so the arrays are put into VTK's cells as they are."""
    unpacked = path.with_suffix(".npz")
    subprocess.run([sys.executable, "-c", UNPACK_BP, path, unpacked], check=True, timeout=100)
    with np.load(unpacked) as file:
        arrays = dict(file)
    pieces = []
    for block in sorted({key.split("/")[1] for key in arrays if key.endswith("geometry")}):
        own = {
            key.split("/")[2]: each
            for key, each in arrays.items()
            if key.startswith((f"0/{block}/", f"{step}/{block}/"))
        }
        piece, cells, connectivity = vtkUnstructuredGrid(), vtkCellArray(), own.pop("connectivity")
        cells.ImportLegacyFormat(
            numpy_support.numpy_to_vtkIdTypeArray(connectivity.astype(np.int64).ravel(), deep=True)
        )
        piece.SetPoints(as_points(own.pop("geometry")))
        piece.SetCells(int(arrays["0/0/types"].item()), cells)
        for name, values in own.items():
            if name.startswith(("u", "part")):
                array = numpy_support.numpy_to_vtk(values, deep=True)
                array.SetName(name)
                data = piece.GetCellData() if name.startswith("part") else piece.GetPointData()
                data.AddArray(array)
        pieces.append(piece)
    return pieces


def as_points(rows):
    points = vtkPoints()
    points.SetData(numpy_support.numpy_to_vtk(np.ascontiguousarray(rows), deep=True))
    return points


def probe(pieces, name, x):
    """Return the real part of a field at the columns of ``x``; NaN where VTK finds no cell."""
    cloud, values = vtkPolyData(), None
    cloud.SetPoints(as_points(np.pad(x, [(0, 3 - len(x)), (0, 0)]).T))
    for piece in pieces:
        prober = vtkProbeFilter()
        prober.SetInputData(cloud)
        prober.SetSourceData(piece)
        prober.Update()
        data = prober.GetOutput().GetPointData()
        if array := next(
            filter(None, map(data.GetArray, (name, f"{name}_real", f"real_{name}"))), None
        ):
            found = numpy_support.vtk_to_numpy(array)
            is_valid = numpy_support.vtk_to_numpy(data.GetArray("vtkValidPointMask")) > 0
            values = np.full(found.shape, np.nan) if values is None else values
            values[is_valid] = found[is_valid]
    return values.T
