"""Checking the user's UFL forms, bounding their quadrature and compiling them."""

import cmath
import hashlib
import itertools
import numbers
import platform
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.classes import Grad, ScalarValue
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_symts._parallel.collective import anywhere
from dolfinx_symts._solvers.memory import IS_COMPLEX
from dolfinx_symts._tensor.kernels.quadrature import default_degree

_VECTORISING_FLAGS = (
    *("-O3", "-g0", "-fno-math-errno"),
    *("-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"),
)
"""Sums may be reordered, but unlike with -ffast-math, NaN and infinity keep their meaning."""

_JIT_SECONDS = 120  # ranks on different communicators wait for each other's compilation
_OWN_MESH = (
    "forms is called once for each grid: make its Constants, Functions, coordinates and measures "
    "from the V that it is given, or from V.mesh."
)
_KEY_LENGTH = 12  # hexadecimal digits that tell processors apart
_KINDS = {
    0: "a functional, with no test function",
    1: "a linear form, with a test function only",
    2: "a bilinear form, with a trial and a test function",
}


@contextmanager
def foreign_meshes_named() -> Iterator[None]:
    """Explain UFL's refusal of an integrand with two meshes, which it raises in the user's code."""
    try:
        yield
    except ValueError as error:
        if "Multiple domains" not in str(error):
            raise
        raise ValueError(
            f"A Constant or a Function in the forms belongs to another mesh. {_OWN_MESH}"
        ) from error


def checked_forms(returned: Any, V: dolfinx.fem.FunctionSpace, **ranks: int) -> list[Any]:
    """Check what ``forms`` returned against the names and ranks that the problem expects.

    A linear form that is identically zero comes back as ``None``.
    """
    expected = (
        f"forms must return ({', '.join(ranks)})" if len(ranks) > 1 else "forms must return F"
    )
    if isinstance(returned, ufl.equation.Equation):  # a == L, or F == 0
        lhs = returned.lhs
        rhs = returned.rhs
        is_zero = isinstance(rhs, numbers.Number) and rhs == 0
        if len(ranks) > 1:
            returned = [lhs, ufl.Form([]) if is_zero else rhs]
        else:
            returned = lhs if is_zero else lhs - rhs
    forms = list(returned) if isinstance(returned, tuple | list) else [returned]
    if len(forms) != len(ranks):
        raise TypeError(f"{expected}, but it returned {len(forms)} value(s).")
    for index, (form, (name, rank)) in enumerate(zip(forms, ranks.items(), strict=True)):
        is_zero = isinstance(form, ufl.ZeroBaseForm) or (
            isinstance(form, ufl.Form)
            and all(
                isinstance(integral.integrand(), ufl.classes.Zero) for integral in form.integrals()
            )
        )
        if is_zero and rank == 1:
            forms[index] = None
            continue
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"{expected}, but {name} is a {type(form).__name__}, not a UFL form. "
                "Multiply by ufl.dx, and leave out dolfinx.fem.form."
            )
        if (found := len({argument.number() for argument in form.arguments()})) != rank:
            raise ValueError(
                f"{expected}, in that order: {name} must be {_KINDS[rank]}, "
                f"but it has rank {found}."
            )
        _check_terminals(form, name, V)
    if "m" in ranks and _differentiates(forms[1]) and not _differentiates(forms[0]):
        raise ValueError(f"{expected}, in that order, but only the second has derivatives.")
    return forms


def _differentiates(form: ufl.Form) -> bool:
    return any(isinstance(each.ufl_operands[0], ufl.Argument) for each in extract_type(form, Grad))


def _check_terminals(form: ufl.Form, name: str, V: dolfinx.fem.FunctionSpace) -> None:
    domains = {integral.ufl_domain() for integral in form.integrals()}
    for integral in form.integrals():
        for terminal in traverse_unique_terminals(integral.integrand()):
            if isinstance(terminal, ufl.classes.FormArgument | ufl.classes.GeometricQuantity):
                domains.update(terminal.ufl_domains())
            elif isinstance(terminal, ScalarValue) and not cmath.isfinite(terminal.value()):
                raise ValueError(f"A coefficient of {name} is NaN or infinite.")
    if domains != {V.mesh.ufl_domain()}:
        raise ValueError(f"{name} refers to another mesh. {_OWN_MESH}")
    if any(
        argument.ufl_element().is_mixed or argument.part() is not None
        for argument in form.arguments()
    ):
        raise ValueError(
            f"{name} is on a mixed space, and mixed spaces are not supported. Several fields of "
            "one degree can be the components of a vector: pass shape=(k,), and use the given V."
        )
    if any(argument.ufl_function_space() != V for argument in form.arguments()):
        raise ValueError(
            f"The trial and test functions of {name} must be in the given space V. For a vector "
            "unknown pass shape=(k,)."
        )


def with_components(form: ufl.Form, changing: Iterable[Any]) -> ufl.Form:
    """Write ``u.sub(i)`` as ``u[i]``, so that it follows whatever stands for ``u``. Collective."""
    parts = {
        part: whole[int(part.function_space.component()[0])]
        for part, whole in itertools.product(form.coefficients(), changing)
        if isinstance(part, dolfinx.fem.Function) and isinstance(whole, dolfinx.fem.Function)
        if len(part.function_space.component())
        and anywhere(
            whole.function_space.mesh.comm, np.may_share_memory(part.x.array, whole.x.array)
        )
    }
    return ufl.replace(form, parts) if parts else form


def compiler_refusal(form: ufl.Form) -> str | None:
    """Return why FFCx would fail on a form, or would compile another one."""
    for each in extract_type(form, ufl.classes.BesselFunction):
        is_ordinary = isinstance(each, ufl.classes.BesselJ | ufl.classes.BesselY)
        if not is_ordinary or float(each.ufl_operands[0]) % 1 or IS_COMPLEX:
            return (
                f"DOLFINx cannot assemble {each}: it has the Bessel functions J and Y only, real "
                'and of whole order. Keep it in a cell integral with assembly="auto", or '
                "interpolate it into a Function."
            )
    return None


def bounded_quadrature(form: ufl.Form, element_degree: int, given: int | None) -> ufl.Form:
    """Give a degree to each integral that has none: ``given``, or else a bounded estimate."""
    return ufl.Form(
        [bounded_integral(element_degree, given, integral) for integral in form.integrals()]
    )


def bounded_integral(element_degree: int, given: int | None, integral: Any) -> Any:
    """Do the same for one integral."""
    metadata = dict(integral.metadata())
    has_rule = metadata.get("quadrature_rule", "default") in ("custom", "vertex")
    if metadata.get("quadrature_degree", -1) >= 0 or has_rule:
        return integral
    degree = _degree(integral.integrand(), element_degree) if given is None else given
    return integral.reconstruct(metadata=metadata | {"quadrature_degree": degree})


def _degree(integrand: Any, element_degree: int) -> int:
    cap = default_degree(element_degree)
    # UFL's estimate is blind to jumps and peaks in x, so such data always gets the cap.
    if any(isinstance(t, ufl.SpatialCoordinate) for t in traverse_unique_terminals(integrand)):
        return cap
    estimate = estimate_total_polynomial_degree(expand_derivatives(integrand))
    return int(min(max(estimate, 2 * element_degree), cap))


def split_by_dependence(form: ufl.Form, variables: Collection[Any]) -> list[ufl.Form]:
    """Return the terms of ``form`` that depend on none of the ``variables``, and those that do."""
    if not variables:
        return [form]
    fixed: list[Any] = []
    varying: list[Any] = []
    for integral in form.integrals():
        for term in _summands(integral.integrand()):
            depends = any(each in variables for each in traverse_unique_terminals(term))
            (varying if depends else fixed).append(integral.reconstruct(integrand=term))
    return [ufl.Form(fixed), ufl.Form(varying)]


def _summands(expression: Any) -> Iterator[Any]:
    if isinstance(expression, ufl.classes.Sum):
        for operand in expression.ufl_operands:
            yield from _summands(operand)
    else:
        yield expression


def jit_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Add faster compiler flags and a longer timeout, unless the user has chosen their own."""
    configured = dolfinx.jit.get_options()
    stock = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
    ours: dict[str, Any] = {"timeout": _JIT_SECONDS}
    if platform.system() == "Linux":
        ours["cffi_extra_compile_args"] = [*_VECTORISING_FLAGS, *_native_flags()]
    return {k: v for k, v in ours.items() if configured[k] == stock[k][0]} | dict(given)


@cache
def _native_flags() -> tuple[str, ...]:
    """Compile for this processor, and make its features part of the key of the JIT cache.

    Without the key, nodes that share a home folder would load each other's instructions.
    """
    if platform.machine() != "x86_64" or not (cpuinfo := Path("/proc/cpuinfo")).exists():
        return ()
    with cpuinfo.open() as lines:
        features = next((line for line in lines if line.startswith("flags")), "")
    return "-march=native", f"-DCPU_{hashlib.sha256(features.encode()).hexdigest()[:_KEY_LENGTH]}"
