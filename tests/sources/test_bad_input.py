"""Each mistake gets an error that names it, on every rank."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, constant, field, laplace_spectrum, operator, poisson, symbols

import dolfinx_symts as symts

GRID = symts.TwoScaleGrid(3, 6)
IS_LAST = COMM.rank == COMM.size - 1


def foreign_space():
    return fem.functionspace(
        mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.hexahedron), ("P", 1)
    )


def with_load(load):
    return lambda V: (operator(V), ufl.inner(load(V), ufl.TestFunction(V)) * ufl.dx(V.mesh))


def raising(V):
    if IS_LAST:
        raise KeyError("my own mistake")
    return []


def nan_on_one_rank(x):
    return np.full(x.shape[1], np.nan if IS_LAST else 1.0)


CASES = {
    "method": (ValueError, "method must be one of 'auto'", {"method": "symmetrised"}),
    "degree": (ValueError, "degree must be one of 1, 2, .* 8, not 9", {"degree": 9}),
    "grid": (TypeError, "TwoScaleGrid", {"grid": (3, 6)}),
    "forms not callable": (TypeError, "forms must be a function", {"forms": ()}),
    "one form": (TypeError, r"must return \(a, L\)", {"forms": operator}),
    "no measure": (TypeError, "ufl.dx", {"forms": lambda V: symbols(V)[:2]}),
    "order": (ValueError, "in that order", {"forms": lambda V: poisson()(V)[::-1]}),
    "rank": (ValueError, "L must be a linear form", {"forms": lambda V: [operator(V)] * 2}),
    "other mesh": (ValueError, "another mesh", {"forms": lambda V: poisson()(foreign_space())}),
    "other coefficient": (
        ValueError,
        "L refers to another mesh",
        {"forms": with_load(lambda V: field(foreign_space(), 1.0))},
    ),
    "other space": (
        ValueError,
        "given space V",
        {"forms": lambda V: poisson()(fem.functionspace(V.mesh, ("Lagrange", 2)))},
    ),
    "bcs as a list": (TypeError, "bcs must be None or a function", {"bcs": [None]}),
    "bcs returns nothing": (TypeError, "list", {"bcs": lambda V: None}),
    "bcs elsewhere": (
        ValueError,
        "another space",
        {"bcs": lambda V: symts.zero_on_boundary(foreign_space())},
    ),
    "NaN load": (ValueError, "NaN.*the load", {"forms": poisson(nan_on_one_rank)}),
    "NaN operator": (
        ValueError,
        "NaN.*the operator",
        {"forms": poisson(diffusion=nan_on_one_rank)},
    ),
    "NaN number": (ValueError, "NaN", {"forms": with_load(lambda V: math.nan if IS_LAST else 1)}),
    "NaN boundary": (
        ValueError,
        "NaN.*boundary data.*bcs",
        {"bcs": lambda V: [fem.dirichletbc(constant(V, np.nan), np.zeros(1, np.int32), V)]},
    ),
    "forms raises": (KeyError, "my own", {"forms": lambda V: [*poisson()(V), *raising(V)]}),
    "bcs raises": (KeyError, "my own", {"bcs": raising}),
    "pure Neumann": (ValueError, "singular.*Neumann.*Dirichlet", {"bcs": None}),
    "resonance": (
        symts.ConvergenceError,
        "unique solution",
        {"forms": poisson(potential=-laplace_spectrum([3] * 3, 1)[0])},
    ),
    "memory": (
        MemoryError,
        r"about \d.* GB.*memory_limit",
        {"grid": symts.TwoScaleGrid(64, 15000)},
    ),
    "own limit": (MemoryError, "memory_limit=1e\\+04", {"memory_limit": 1e4}),
    "index type": (
        MemoryError,
        "GB.*index type",
        {"grid": symts.TwoScaleGrid(10**6, 10**12), "memory_limit": math.inf},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_error_names_the_cause(name):
    error, message, changes = CASES[name]
    with pytest.raises(error, match=message):
        symts.LinearProblem(**({"forms": poisson(), "grid": GRID} | changes)).solve()


@pytest.mark.parametrize("degree", [2, 4])
def test_pure_neumann_is_recognised_at_any_degree_and_grading(degree):
    grid = symts.TwoScaleGrid(9, 18, dim=2, box=(3, 7), grading=symts.point_grading(0.2, 5))
    with pytest.raises(ValueError, match="singular"):
        symts.LinearProblem(poisson(), grid, bcs=None, degree=degree).solve()


def test_the_memory_check_can_be_overridden():
    u = symts.LinearProblem(poisson(), GRID, memory_limit=math.inf).solve()
    assert u.to_function(memory_limit=math.inf).function_space.dofmap.index_map.size_global == 7**3
