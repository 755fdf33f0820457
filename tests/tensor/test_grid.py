import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_symts as symts

T = np.linspace(0, 1, 2001)


def test_ordinary_input_is_normalised():
    grid = symts.TwoScaleGrid(np.int64(2), [4, np.int32(5)], dim=2, box=([0, 1], np.array([1, 3])))
    assert (grid.coarse, grid.fine, grid.box) == ((2, 2), (4, 5), ((0.0, 1.0), (1.0, 3.0)))
    assert hash(grid) == hash(symts.TwoScaleGrid(2, (4, 5), dim=2, box=((0, 1), (1, 3))))
    with pytest.raises(dataclasses.FrozenInstanceError):
        grid.fine = (8, 8)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"coarse": 16, "fine": 4}, ValueError, "swapped"),
        ({"coarse": 0}, ValueError, "at least 1"),
        ({"coarse": 0.25, "fine": 0.01}, TypeError, "mesh size"),
        ({"coarse": True}, TypeError, "integer"),
        ({"coarse": (2, 2), "dim": 3}, ValueError, "dim is 3"),
        ({"dim": 1}, ValueError, "at least 2"),
        ({"box": (1, 1)}, ValueError, "empty"),
        ({"box": (0, np.nan)}, ValueError, "NaN"),
        ({"box": ((0, 1), (0, 1), (0, 1))}, ValueError, r"\(low, high\)"),
        ({"grading": lambda t: t + 0.3 * np.sin(2 * np.pi * t)}, ValueError, "increasing"),
        ({"grading": lambda t: t / 2}, ValueError, "span"),
        ({"grading": [np.sqrt, None], "dim": 3}, ValueError, "dim is 3"),
        ({"grading": 2.0}, TypeError, "function"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        symts.TwoScaleGrid(**({"coarse": 4, "fine": 16} | arguments))


@given(st.floats(0, 1), st.floats(0.5, 8))
def test_point_grading_is_finest_at_the_point(position, strength):
    x = symts.point_grading(position, strength)(T)
    assert np.allclose(x[[0, -1]], [0, 1])
    assert np.all(np.diff(x) > 0)
    assert x[np.argmin(np.diff(x))] == pytest.approx(position, abs=2e-3)


def test_point_grading_is_the_sinh_map():
    expected = np.sinh(5.5 * (2 * T - 1)) / np.sinh(5.5)
    assert np.allclose(2 * symts.point_grading(strength=5.5)(T) - 1, expected)


@pytest.mark.parametrize(("side", "walls"), [("both", [0, -1]), ("low", [0]), ("high", [-1])])
def test_boundary_grading_has_the_stated_ratio(side, walls):
    widths = np.diff(symts.boundary_grading(2.0, side)(T))
    assert widths.sum() == pytest.approx(1)
    assert widths.max() / widths[walls] == pytest.approx(np.cosh(2) ** 2, rel=1e-2)
