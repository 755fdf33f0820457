"""VTK's rectilinear grid format, which needs no mesh."""

import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias
from xml.sax.saxutils import quoteattr

import numpy as np

from dolfinx_symts._results.files import replacing
from dolfinx_symts._tensor.arrays import Array, blocks, pick

Sampler: TypeAlias = Callable[[Sequence[Array]], Array]
"""Returns real values on a tensor grid of points."""


_HIDDEN = 32
"""This is vtkDataSetAttributes::HIDDENCELL."""


def write_rectilinear(
    path: Path,
    points: Sequence[Array],
    fields: Mapping[str, Sampler],
    rank: int,
    parts: Array | None = None,
) -> None:
    """Write the values on a tensor grid of points in 2D or 3D, one block at a time.

    ``rank`` is 0 for scalars, 1 for vectors and 2 for tensors. ``parts`` has the number of
    each cell's part. Cells with a negative one are hidden.
    """
    coordinates = [*points, np.zeros(1)][:3]
    shape = [len(along) for along in points]

    # Each array is appended in raw form, after its length in 8 bytes.
    widths = [3**rank] * len(fields) + [1] * 3
    sizes = [8 * widths[0] * math.prod(shape)] * len(fields)
    sizes += [8 * len(along) for along in coordinates]
    cell_data = {}
    if parts is not None:
        cell_data = {
            "part": ("Int32", parts.T.astype("<i4")),
            "vtkGhostType": ("UInt8", _HIDDEN * (parts.T < 0).view(np.uint8)),
        }
    sizes += [values.nbytes for _, values in cell_data.values()]
    offsets = np.cumsum([0, *sizes]) + 8 * np.arange(len(sizes) + 1)
    tags = [
        f'<DataArray type="Float64" Name={quoteattr(name)} NumberOfComponents="{width}" '
        f'format="appended" offset="{offset}"/>'
        for name, width, offset in zip([*fields, *"xyz"], widths, offsets, strict=False)
    ]
    cell_tags = [
        f'<DataArray type="{kind}" Name="{name}" format="appended" offset="{offset}"/>'
        for (name, (kind, _)), offset in zip(cell_data.items(), offsets[len(tags) :], strict=False)
    ]
    extent = " ".join(f"0 {len(coordinate) - 1}" for coordinate in coordinates)
    header = [
        '<?xml version="1.0"?>',
        '<VTKFile type="RectilinearGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">',
        f'<RectilinearGrid WholeExtent="{extent}"><Piece Extent="{extent}">',
        *("<PointData>", *tags[:-3], "</PointData>", "<Coordinates>", *tags[-3:], "</Coordinates>"),
        *("<CellData>", *cell_tags, "</CellData>"),
        '</Piece></RectilinearGrid><AppendedData encoding="raw">_',
    ]

    def pieces(sampler: Sampler) -> Iterator[Array]:
        for block in blocks(shape[::-1]):  # x runs fastest.
            values = sampler(pick(points, block[::-1]))
            padded = np.pad(values, [(0, 3 - len(values))] * rank + [(0, 0)] * len(shape))
            yield padded.reshape(3**rank, *padded.shape[rank:]).T

    with replacing(path) as file:
        if offsets[-1] > shutil.disk_usage(path.parent).free:
            raise OSError(
                f"{path} would take {offsets[-1] / 1e9:.3g} GB, more than is free. Pass fewer "
                "cells."
            )
        file.write("\n".join(header).encode())
        for size, array in zip(
            sizes[: len(tags)],
            [*map(pieces, fields.values()), *([coordinate] for coordinate in coordinates)],
            strict=True,
        ):
            file.write(size.to_bytes(8, "little"))
            for piece in array:
                file.write(piece.astype("<f8").tobytes())
        for _, values in cell_data.values():
            file.write(values.nbytes.to_bytes(8, "little") + values.tobytes())
        file.write(b"\n</AppendedData></VTKFile>\n")
