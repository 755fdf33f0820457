"""The private names that pickles of release 0.1 refer to, and that have moved since."""

import sys
from types import ModuleType

from dolfinx_symts._tensor.functions import combination, grid_function, patch
from dolfinx_symts._tensor.grids import axis, grading, grid

_component = ModuleType("component")
vars(_component)["Component"] = grid_function.GridFunction
for _module in axis, combination, _component, grading, grid, patch:
    sys.modules[f"dolfinx_symts._tensor.{_module.__name__.rpartition('.')[2]}"] = _module
