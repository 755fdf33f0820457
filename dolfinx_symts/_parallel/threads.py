"""Keeping the ranks of a node from fighting over its cores with their BLAS threads."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import threadpoolctl

from dolfinx_symts._parallel import cgroups

_SET_BY_USER = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "GOTO", "MKL", "BLIS")]
_RANKS_ON_NODE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE")


@contextmanager
def fair_threads(comm: MPI.Comm) -> Iterator[None]:
    """Limit the thread pools that the user has left alone to this rank's share. Collective."""
    affinity = getattr(os, "sched_getaffinity", lambda _: set(range(os.cpu_count() or 1)))
    cores = affinity(0)
    host = MPI.Get_processor_name()
    neighbours = [theirs for name, theirs in comm.allgather((host, cores)) if name == host]
    # Ranks outside this communicator cannot be asked, but the launcher has counted them.
    launched = max(
        int(re.split(r"\D", os.environ.get(name, ""))[0] or 0) for name in _RANKS_ON_NODE
    )
    rivals = sum(bool(cores & theirs) for theirs in neighbours) + max(launched - len(neighbours), 0)
    share = max(1, int(min(len(cores) / rivals, _quota() / max(launched, len(neighbours)))))
    if share >= len(cores) or any(map(os.environ.get, _SET_BY_USER)):
        yield
        return
    pools = _pools()
    # Fewer threads than cores have been asked for, as through threadpoolctl.
    untouched = [
        each["filepath"] for each in pools.info() if each["num_threads"] >= min(len(cores), 64)
    ]
    with pools.select(filepath=untouched).limit(limits=share):
        yield


_pools = cache(threadpoolctl.ThreadpoolController)
_quota = cache(cgroups.core_quota)
