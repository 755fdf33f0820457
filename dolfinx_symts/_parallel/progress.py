"""Telling the user how long work is going."""

import sys
import time

from mpi4py import MPI

_QUIET_SECONDS = 10.0


class Progress:
    """Prints on rank 0: always if ``wanted``, and by default once the work has taken a while."""

    def __init__(self, comm: MPI.Comm, wanted: bool | None) -> None:
        self._wanted = wanted if comm.rank == 0 else False
        self._started = time.perf_counter()

    def step(self, text: str) -> None:
        """Report a step of an iteration."""
        is_long = time.perf_counter() - self._started > _QUIET_SECONDS
        if is_long if self._wanted is None else self._wanted:
            print(text, file=sys.stderr, flush=True)
