"""T_σ, against the paper's index formula and the examples in its figure captions."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_symts as symts
from dolfinx_symts._tensor.grids.orbits import classes_without, composed, representative
from dolfinx_symts._tensor.ordering import permuted

pytestmark = pytest.mark.serial

shapes = st.lists(st.integers(1, 4), min_size=1, max_size=6)


def paper_index(index, shape):
    return sum(i * math.prod(shape[:k]) for k, i in enumerate(index))


@given(st.data(), shapes, st.sampled_from([1.0, 1 + 2j]))
def test_follows_the_index_formula(data, shape, factor):
    sigma = data.draw(st.permutations(range(len(shape))))
    values = factor * np.arange(math.prod(shape))
    result = symts.permute_vector(values, shape, sigma)
    for index in itertools.product(*map(range, shape)):
        there = paper_index([index[k] for k in sigma], [shape[k] for k in sigma])
        assert result[there] == values[paper_index(index, shape)]


@pytest.mark.parametrize(
    ("shape", "sigma", "target", "source"),
    [
        ((3, 2), (1, 0), 2, 4),
        ((5, 3), (1, 0), 11, 9),
        ((5, 3, 3), (1, 0, 2), 25, 19),
        ((5, 3, 3), (2, 1, 0), 16, 12),
    ],
)
def test_figure_captions(shape, sigma, target, source):
    numbered_from_one = np.arange(1, math.prod(shape) + 1)
    assert symts.permute_vector(numbered_from_one, shape, sigma)[target - 1] == source


def test_a_three_cycle_differs_from_its_inverse():
    values, cycle, back = np.arange(27.0), (1, 2, 0), (2, 0, 1)
    turned = symts.permute_vector(values, (3, 3, 3), cycle)
    assert not np.array_equal(turned, symts.permute_vector(values, (3, 3, 3), back))
    assert np.array_equal(symts.permute_vector(turned, (3, 3, 3), back), values)


def test_the_result_is_a_copy():
    values = np.arange(6.0)
    assert not np.shares_memory(values, symts.permute_vector(values, (2, 3), (0, 1)))


@pytest.mark.parametrize(
    ("size", "sigma", "message"),
    [(6, (1, 2), "axes 0 to 1"), (6, (0, 0), "once"), (5, (1, 0), "Count nodes")],
)
def test_bad_input(size, sigma, message):
    with pytest.raises(ValueError, match=message):
        symts.permute_vector(np.zeros(size), (2, 3), sigma)


@given(st.data(), st.lists(st.integers(1, 3), min_size=2, max_size=6))
def test_a_whole_orbit_has_one_representative(data, cells):
    pairs = st.sampled_from(list(itertools.combinations(range(len(cells)), 2)))
    swaps = data.draw(st.lists(pairs, max_size=4))
    classes = classes_without(swaps, len(cells))
    kept = {pair for axes in classes for pair in itertools.combinations(axes, 2)}
    assert not set(swaps) & kept
    base, way = representative(tuple(cells), classes)
    assert permuted(base, composed(way, len(cells))) == tuple(cells)
    assert set(way) <= kept
    for i, j in kept:
        cells[i], cells[j] = cells[j], cells[i]
        assert representative(tuple(cells), classes)[0] == base
