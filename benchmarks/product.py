"""One product with the operator of Field. No public call is so small, hence the private names."""

import importlib.util

from mpi4py import MPI

import materials
import numpy as np
from dolfinx import fem, mesh

from dolfinx_symts._fenics.lowering import lowered_terms
from dolfinx_symts._parallel.slab import Axis, Slab, SpaceKind
from dolfinx_symts._solvers.operator import Integrals, Operator

COMPILER = "dolfinx_symts._fenics.compiler"  # release 0.1 has none


def field(cells, degree):
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1), ("P", 1))
    a = materials.forms("Field", V)[0]
    terms = lowered_terms(a.integrals()[0].integrand(), a.arguments(), {}, 3, 2 * degree + 3)
    slab = Slab(MPI.COMM_SELF, [Axis(np.linspace(0, 1, cells + 1), degree)] * 3, SpaceKind())
    more = {}
    if importlib.util.find_spec(COMPILER):
        more["compiler"] = importlib.import_module(COMPILER).compiler({})
    operator, u = Operator(Integrals("a", slab, terms, **more)), np.ones(slab.owned_shape)
    for _ in range(30):  # enough to repay compiling
        operator.apply(u)
    return lambda: operator.apply(u), None
