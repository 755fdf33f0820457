"""The file format of saved results, which docs/file-format.md describes."""

import itertools
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_symts._results.report import Report, report_from_dict
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.axis import Axis, Basis
from dolfinx_symts._tensor.checks import element_degree
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.grid import Grading, TwoScaleGrid
from dolfinx_symts._tensor.ordering import swap
from dolfinx_symts._tensor.patch import PatchBasis

_FORMAT, _VERSION = "dolfinx_symts", 2
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError)
_INCONSISTENT = (LookupError, TypeError, ValueError, AttributeError)


@dataclass(frozen=True)
class Contents:
    """What a file holds: one function, or eigenpairs, or those of an atom with its energies."""

    grid: TwoScaleGrid
    report: Report
    functions: list[Combination]
    eigenvalues: list[float] | None = None
    energies: Mapping[str, float] | None = None


def write(path: Path, contents: Contents) -> None:
    """Write a new file beside ``path`` and rename it, so that no reader sees half of one."""
    arrays = _Arrays()
    grid = contents.grid
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "grid": {
            "coarse": grid.coarse,
            "fine": grid.fine,
            "box": grid.box,
            "grading": [
                None if each is None else arrays.name(_tabulated(each, coarse, fine))
                for each, coarse, fine in zip(grid.grading, grid.coarse, grid.fine, strict=True)
            ],
        },
        "functions": [[arrays.term(*term) for term in u.terms] for u in contents.functions],
        "eigenvalues": contents.eigenvalues,
        "energies": contents.energies,
        "report": contents.report.to_dict(),
    }
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with temporary.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", json.dumps(header))
                for name, array in arrays.stored.items():
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: Path) -> Contents:
    """Read a file, or say with a ``ValueError`` that it is damaged, foreign or too new."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                names = archive.namelist()
                header = json.loads(archive.read("header.json")) if "header.json" in names else {}
                if header.get("format") != _FORMAT:
                    problem = "is not a result that dolfinx_symts saved"
                elif header["version"] > _VERSION:
                    problem = (
                        f"has format version {header['version']}, newer than the {_VERSION} that "
                        "this release reads. Upgrade dolfinx_symts"
                    )
                else:
                    return _contents(header, archive)
        except (*_UNREADABLE, *_INCONSISTENT) as error:
            problem = f"is damaged, or not a result that dolfinx_symts saved ({error})"
    raise ValueError(f"{path} {problem}.")


class _Arrays:
    """The arrays of a file. One that equals another, or its mirror image, is stored once."""

    def __init__(self) -> None:
        self.stored: dict[str, Array] = {}

    def name(self, array: Array) -> str:
        name = self._find(array) or f"{len(self.stored)}.npy"
        self.stored.setdefault(name, array)
        return name

    def term(self, weight: float, component: Component) -> dict[str, Any]:
        values = component.values
        identity = tuple(range(values.ndim))
        swaps = (swap(i, j, values.ndim) for i, j in itertools.combinations(identity, 2))
        sigma = next((each for each in swaps if self._find(values.transpose(each))), identity)
        return {
            "weight": weight,
            "values": self.name(values.transpose(sigma)),
            "transpose": sigma,
            "axes": [self._axis(axis) for axis in component.axes],
        }

    def _axis(self, axis: Basis) -> dict[str, Any]:
        if isinstance(axis, PatchBasis):
            return self._axis(axis.source) | {"patches": self.name(axis.vertices)}
        assert isinstance(axis, Axis)
        return {
            "vertices": self.name(axis.vertices),
            "degree": axis.degree,
            "trim": axis.trim,
            "patches": None,
        }

    def _find(self, array: Array) -> str | None:
        return next(
            (name for name, each in self.stored.items() if np.array_equal(each, array)), None
        )


def _tabulated(grading: Grading, coarse: int, fine: int) -> Array:
    """Code is not stored, so a grading becomes its values at the vertices of both grids."""
    points = np.union1d(np.arange(coarse + 1) / coarse, np.arange(fine + 1) / fine)
    return np.array([points, grading(points.copy())])


def _contents(header: Mapping[str, Any], archive: zipfile.ZipFile) -> Contents:
    if (broken := archive.testzip()) is not None:
        raise ValueError(f"wrong checksum for {broken}")
    arrays = {}
    for name in set(archive.namelist()) - {"header.json"}:
        with archive.open(name) as member:
            arrays[name] = np.lib.format.read_array(member, allow_pickle=False)

    def basis(axis: Mapping[str, Any]) -> Basis:
        source = Axis(
            arrays[axis["vertices"]],
            element_degree(axis["degree"]),
            tuple(axis.get("trim", (0, 0))),
        )
        return source if axis["patches"] is None else PatchBasis(source, arrays[axis["patches"]])

    def term(entry: Mapping[str, Any]) -> tuple[float, Component]:
        axes = tuple(map(basis, entry["axes"]))
        values = arrays[entry["values"]].transpose(entry["transpose"])
        if values.shape != tuple(axis.size for axis in axes):
            raise ValueError("a component does not fit its axes")
        return float(entry["weight"]), Component(axes, values)

    stored = header["grid"]
    grading: list[Any] = [
        None if name is None else partial(np.interp, xp=arrays[name][0], fp=arrays[name][1])
        for name in stored["grading"]
    ]
    grid = TwoScaleGrid(
        stored["coarse"], stored["fine"], dim=len(grading), box=stored["box"], grading=grading
    )
    functions = [Combination(tuple(map(term, terms))) for terms in header["functions"]]
    report = report_from_dict(header["report"])
    return Contents(grid, report, functions, header["eigenvalues"], header["energies"])
