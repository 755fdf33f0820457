"""Dividing a form between the tensor kernels and DOLFINx."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_symts._fenics.adapter import Adapter
from dolfinx_symts._fenics.lowering import UnknownToKernelsError, lowered_terms
from dolfinx_symts._fenics.variables import Clock, Variable
from dolfinx_symts._solvers.memory import IS_COMPLEX
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.axis import BrokenAxis, gauss_rule
from dolfinx_symts._tensor.kernels.expression import Expression, Symbol, add, call, symbol
from dolfinx_symts._tensor.kernels.quadrature import Data, Field
from dolfinx_symts._tensor.kernels.terms import Slot, Term

_MOST_KEPT = 32  # a sweep over a Constant would otherwise keep a plan for each value


@dataclass(frozen=True)
class _Plan:
    """The division of a form, which holds for every grid that gives the same signature."""

    terms: list[Term]
    left: list[int]
    """The positions of the integrals that DOLFINx assembles."""


class KernelForms:
    """Lowers the forms of one problem. Its grids mostly have equal ones, which are lowered once."""

    def __init__(self) -> None:
        self._plans: dict[Hashable, _Plan] = {}

    def split(
        self,
        form: ufl.Form,
        bounded: Callable[[Any], Any],
        adapter: Adapter,
        variables: Mapping[Any, Variable | Clock],
    ) -> tuple[list[Term], Data, list[Any]]:
        """Return terms, the data that they name, and the remaining integrals.

        ``bounded`` gives an integral its quadrature degree. ``variables`` are the Functions and
        Constants that will change.
        """
        names: dict[Any, Hashable] = {key: each.name for key, each in variables.items()}
        data: dict[Hashable, Any] = {each.name: each.field for each in variables.values()}
        for index, function in enumerate(form.coefficients()):
            if function not in variables and (found := _field(function, adapter)) is not None:
                names[function], data[index] = index, found
        given = (each.subdomain_data() for each in form.integrals_by_type("cell"))
        tags = next((each for each in given if each is not None), None)
        has_tags = getattr(tags, "dim", None) == len(adapter.slab.axes)
        constants = [
            None if each in variables else np.array(getattr(each, "value", 0)).tobytes()
            for each in form.constants()
        ]
        key = form.signature(), *constants, has_tags, *map(names.get, form.coefficients())
        if key not in self._plans:
            if len(self._plans) == _MOST_KEPT:
                self._plans.clear()
            self._plans[key] = _plan(form, bounded, names, has_tags, len(adapter.slab.axes))
        plan, integrals = self._plans[key], form.integrals()
        for integral in form.integrals_by_type("cell") if has_tags else ():
            if (marker := integral.subdomain_id()) != "everywhere":
                data["cells", marker] = _indicator(tags, marker, adapter)
        left = [integrals[j] for j in plan.left]
        for j, each in enumerate(left):
            left[j] = (
                each.reconstruct(subdomain_data=tags) if each.integral_type() == "cell" else each
            )
        return plan.terms, data, left


def _plan(
    form: ufl.Form,
    bounded: Callable[[Any], Any],
    names: Mapping[Any, Hashable],
    has_tags: bool,
    dim: int,
) -> _Plan:
    coefficients: dict[tuple[int, Slot, Slot | None], Expression] = defaultdict(float)
    left = []
    for position, integral in enumerate(form.integrals()):
        metadata, marker = bounded(integral).metadata(), integral.subdomain_id()
        is_gauss = metadata.get("quadrature_rule", "default") == "default"
        try:
            if (
                integral.integral_type() != "cell"
                or not is_gauss
                or not (has_tags or marker == "everywhere")
            ):
                raise UnknownToKernelsError
            terms = lowered_terms(
                integral.integrand(), form.arguments(), names, dim, metadata["quadrature_degree"]
            )
        except UnknownToKernelsError:
            left.append(position)
            continue
        for term in terms:
            coefficient, key = term.coefficient, (term.quadrature_degree | 1, term.test, term.trial)
            if marker != "everywhere":  # not a product: the integrand may be NaN elsewhere
                coefficient = call(
                    np.where, symbol(Symbol(("cells", marker)), range(dim)), coefficient, 0.0
                )
            coefficients[key] = add(coefficients[key], coefficient)
    return _Plan([Term(coefficient, *key) for key, coefficient in coefficients.items()], left)


def _field(function: Any, adapter: Adapter) -> Field | None:
    """Copy a Function to tensor order, if it is a polynomial in each cell with plain components."""
    if not isinstance(function, fem.Function) or (
        np.iscomplexobj(function.x.array) and not IS_COMPLEX
    ):
        return None
    space, element, slab = function.function_space, function.ufl_element(), adapter.slab
    if (
        element.is_mixed
        or element.is_quadrature
        or element.is_symmetric
        or getattr(element, "is_real", False)
    ):
        return None
    if (
        element.family_name not in ("P", "DPC")
        or element.map_type != basix.MapType.identity
        or space.element.needs_dof_transformations
    ):
        return None
    axes = slab.local_axes
    if space is adapter.V:
        return Field(axes, _real_if_possible(adapter.closed(function.x.array)))
    degree, dim = element.embedded_superdegree, len(axes)
    points = gauss_rule(np.array([0.0, 1.0]), degree + 1)[0]
    reference = np.array(list(itertools.product(points, repeat=dim)))
    table = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    # The DOFs of a sub-space come one by one, and those of a vector space in blocks.
    dofs = adapter.by_cell(space.dofmap.list)
    by_node = function.x.array.reshape(-1, space.dofmap.bs)[dofs]
    shape = *dofs.shape[:-1], table.shape[1], math.prod(function.ufl_shape)
    rows = np.moveaxis(by_node.reshape(shape), -1, 0)
    values = (rows @ table.T).reshape(len(rows), *dofs.shape[:-1], *[degree + 1] * dim)
    interleaved = values.transpose(0, *(1 + k + side * dim for k in range(dim) for side in (0, 1)))
    bases = [BrokenAxis(axis.vertices, degree) for axis in axes]
    return Field(
        bases, _real_if_possible(interleaved.reshape(len(rows), *(basis.size for basis in bases)))
    )


def _real_if_possible(values: Array) -> Array:
    if np.iscomplexobj(values) and not values.imag.any():
        return np.ascontiguousarray(values.real)
    return values


def _indicator(tags: Any, marker: Any, adapter: Adapter) -> Field:
    marked = np.zeros((len(adapter.V.dofmap.list), 1))
    marked[tags.indices[np.isin(tags.values, marker)]] = 1
    bases = [BrokenAxis(axis.vertices, 0) for axis in adapter.slab.local_axes]
    return Field(bases, adapter.by_cell(marked)[None, ..., 0])
