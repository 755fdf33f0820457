"""What the solve on one grid cost, and what was noticed on the way."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

ANY_DATA = "data"


@dataclass
class Statistics:
    """Filled in by assemblers and solvers as they work; the report is made from it."""

    unknowns: int = 0
    solver: str = ""
    iterations: int = 0
    history: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    times: dict[str, float] = field(default_factory=dict)
    assembly: str = "tensor"
    ranks: int = 1
    census: dict[str, bool] = field(default_factory=dict)
    """For each marker and condition, and for `ANY_DATA`, whether the grid has some of it."""
    unbalanced: float = 0.0
    """The part of the load that lay in the null space."""
    has_jumps: bool = False
    """Whether the data may be discontinuous."""
    concerns: list[str] = field(default_factory=list)
    """What is likely to be wrong with the forms."""
    concerns_if_stretched: list[str] = field(default_factory=list)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the time that the block takes to a phase, less that of the phases inside it."""
        start = time.perf_counter() - sum(self.times.values())
        yield
        own = time.perf_counter() - sum(self.times.values()) - start
        self.times[name] = self.times.get(name, 0.0) + own

    def note_fallback(self, failures: list[str]) -> None:
        """Tell the user why the default solver was not the one that succeeded."""
        if failures:
            self.note(f"fallback, because {'; '.join(failures)}")

    def note(self, text: str) -> None:
        """Tell the user something, once."""
        if text not in self.notes:
            self.notes.append(text)
