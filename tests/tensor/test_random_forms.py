"""Random forms, data and tags: the kernels against DOLFINx, and mirroring against solving."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import distance, field, symbols
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_symts as symts


def tagged(V, k):
    cells = mesh.locate_entities(V.mesh, 2, lambda x: (x[list(k)] < 0.51).all(axis=0))
    return ufl.Measure("dx", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 2, cells, 1 + 0 * cells))(
        1
    )


AXES = st.sampled_from([(0, 1), (0, 1), (0,), (1,)])
DATA = {
    "number": lambda V, x, k: 0.7,
    "wave": lambda V, x, k: ufl.sin(3 * sum(x[j] for j in k)) ** 2,
    "switch": lambda V, x, k: ufl.conditional(ufl.real(sum(x[j] for j in k)) < 0.77, 1, 0.2),
    "cells": lambda V, x, k: field(V, lambda x: 1 + x[list(k)].prod(axis=0), ("DG", 0)),
    "nodes": lambda V, x, k: field(V, lambda x: np.exp(-x[list(k)].sum(axis=0)), ("P", 2)),
}
SHAPES = {
    "diffusion": lambda u, v, k: ufl.inner(ufl.grad(u), ufl.grad(v)),
    "reaction": lambda u, v, k: ufl.inner(u, v),
    "drift": lambda u, v, k: ufl.inner(sum(u.dx(j) for j in k), v),
    "shear": lambda u, v, k: ufl.inner(u.dx(0), v.dx(1)) / 4 + ufl.inner(u.dx(1), v.dx(0)) / 4,
    "load": lambda u, v, k: -ufl.inner(1.0, v),
}
MEASURES = {"dx": lambda V, k: ufl.dx(V.mesh), "ds": lambda V, k: ufl.ds(V.mesh), "tags": tagged}
TERMS = st.tuples(*(st.sampled_from(list(each)) for each in (DATA, SHAPES, MEASURES)), AXES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dolfinx_symts.ResolutionWarning")
@settings(max_examples=15)
@given(st.lists(TERMS, min_size=1, max_size=4), st.integers(1, 3))
def test_every_way_gives_the_same_solution(terms, degree):
    def forms(V):
        u, v, x = symbols(V)
        F = (3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(9 * u - x[0] * x[1], v)) * ufl.dx
        for data, shape, measure, k in terms:
            F += DATA[data](V, x, k) * SHAPES[shape](u, v, k) * MEASURES[measure](V, k)
        return ufl.system(F)

    auto, *others = (
        symts.LinearProblem(
            forms, symts.TwoScaleGrid(4, 10, dim=2), bcs=None, degree=degree, **options
        ).solve()
        for options in ({}, {"method": "two-scale"}, {"assembly": "dolfinx"})
    )
    # Diffusion across the boundary fits no preconditioner, and costs the iteration two digits.
    assert max(distance(each, auto) for each in others) < 1e-8
