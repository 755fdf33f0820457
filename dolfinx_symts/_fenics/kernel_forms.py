"""Dividing a form between the tensor kernels and DOLFINx."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dolfinx_symts._fenics.fields import cell_tags
from dolfinx_symts._fenics.lowering import UnknownToKernelsError, lowered_terms
from dolfinx_symts._fenics.variables import Clock, Variable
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
        fields: Mapping[Hashable, Field],
        dim: int,
        variables: Mapping[Any, Variable | Clock],
    ) -> tuple[list[Term], Data, list[Any]]:
        """Return terms, the data that they name, and the remaining integrals.

        ``bounded`` gives an integral its quadrature degree. ``fields`` are the form's `fields_of`,
        and ``variables`` the Functions and Constants that will change.
        """
        names: dict[Any, Hashable] = {key: each.name for key, each in variables.items()}
        names |= {each: j for j, each in enumerate(form.coefficients()) if j in fields}
        data: Data = {**{each.name: each.field for each in variables.values()}, **fields}
        tags = cell_tags(form)
        has_tags = getattr(tags, "dim", None) == dim
        constants = [
            None if each in variables else np.array(getattr(each, "value", 0)).tobytes()
            for each in form.constants()
        ]
        key = form.signature(), *constants, has_tags, *map(names.get, form.coefficients())
        if key not in self._plans:
            if len(self._plans) == _MOST_KEPT:
                self._plans.clear()
            self._plans[key] = _plan(form, bounded, names, has_tags, dim)
        plan, integrals = self._plans[key], form.integrals()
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
