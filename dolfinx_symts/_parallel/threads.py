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
"""A user who has set one of these variables has chosen the number of threads."""

_RANKS_ON_NODE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE")
"""MPICH, Open MPI and Slurm put the number of ranks on a node into these variables."""

_MOST_THREADS = 64
"""OpenBLAS starts no more threads than this by default, however many cores there are."""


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
    by_affinity = len(cores) / rivals
    by_quota = _quota() / max(launched, len(neighbours))
    share = max(1, int(min(by_affinity, by_quota)))
    if share >= len(cores) or any(map(os.environ.get, _SET_BY_USER)):
        yield
        return

    # A pool with fewer threads than cores has been set by the user, as through threadpoolctl.
    pools = _pools()
    default = min(len(cores), _MOST_THREADS)
    untouched = [pool["filepath"] for pool in pools.info() if pool["num_threads"] >= default]
    with pools.select(filepath=untouched).limit(limits=share):
        yield


_pools = cache(threadpoolctl.ThreadpoolController)
_quota = cache(cgroups.core_quota)
