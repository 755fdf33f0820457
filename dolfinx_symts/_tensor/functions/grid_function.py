"""A finite element function on one tensor grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dolfinx_symts._tensor.arrays import Array, apply_kronecker
from dolfinx_symts._tensor.grids.axis import Axis, Basis
from dolfinx_symts._tensor.ordering import Permutation, inverse, permuted


@dataclass(frozen=True, eq=False)
class GridFunction:
    """Coefficients ``values[..., i_1, ..., i_d]`` in the tensor product of ``axes``.

    Leading axes, if there are any, number several functions, and then the components of each.
    """

    axes: tuple[Basis, ...]
    values: Array
    mirrors: "tuple[GridFunction, Permutation] | None" = None
    """The function that `permuted` made this one from, and its σ."""

    @property
    def origin(self) -> "tuple[GridFunction, Permutation]":
        """The function that holds the values of this one's orbit, and the σ that leads here."""
        return self.mirrors or (self, tuple(range(len(self.axes))))

    def permuted(self, sigma: Permutation, moves_components: bool = False) -> "GridFunction":
        """Apply the paper's R_σ. The values are shared, unless their components move too."""
        if moves_components:
            moved = self.values.take(sigma, axis=-1 - len(sigma))
            return GridFunction(self.axes, moved).permuted(sigma)
        source, earlier = self.origin
        mirrors = source, permuted(earlier, sigma)
        return GridFunction(permuted(self.axes, sigma), transposed(self.values, sigma), mirrors)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.mirrors:
            return (GridFunction.permuted, self.mirrors)
        return (GridFunction, (self.axes, self.values))

    def sample(self, points: Sequence[Array], derivative: int | None = None) -> Array:
        """Evaluate on the tensor grid of ``points``, or differentiate along one axis there."""
        source, sigma = self.origin
        per_axis = [self.axes[k].window(points[k], k == derivative) for k in inverse(sigma)]
        windows, matrices = zip(*per_axis, strict=True)
        return transposed(apply_kronecker(matrices, source.values[(..., *windows)]), sigma)

    def transfer(self, axes: Sequence[Axis]) -> Array:
        """Return the nodal values of the interpolant on another grid."""
        return self.sample([axis.nodes for axis in axes])

    @cached_property
    def integral(self) -> Any:
        """The integral over the box."""
        if self.mirrors:
            return self.mirrors[0].integral
        total = apply_kronecker([axis.integrals[None] for axis in self.axes], self.values)
        leading_shape = total.shape[: -len(self.axes)]
        return total.reshape(leading_shape) if leading_shape else total.item()


def transposed(values: Array, sigma: Permutation) -> Array:
    """Apply T_σ to the last axes of an array, as a view."""
    lead = values.ndim - len(sigma)
    return values.transpose(*range(lead), *(lead + k for k in sigma))
