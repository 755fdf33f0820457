"""How much memory the ranks may take."""

import math
import resource

from mpi4py import MPI

import psutil

from dolfinx_symts._parallel import cgroups
from dolfinx_symts._parallel.collective import anywhere

_NEGLIGIBLE = 64e6
"""Any machine has this many bytes, and asking the system for its free memory takes time."""


def has_room(comm: MPI.Comm, total_bytes: float, memory_limit: float | None) -> bool:
    """Tell whether the ranks can allocate this much between them. Collective."""
    if memory_limit is not None:
        return total_bytes <= memory_limit
    if total_bytes < _NEGLIGIBLE:
        return True
    host = MPI.Get_processor_name()
    per_rank = total_bytes / comm.size
    on_host = comm.allgather(host).count(host) * per_rank
    shared = min(psutil.virtual_memory().available, cgroups.free_memory())
    return not anywhere(comm, on_host > shared or per_rank > _left_to_process())


def _left_to_process() -> float:
    """Return what ``ulimit -v`` and ``ulimit -d`` leave."""
    used = psutil.Process().memory_info()
    pairs = (resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0))
    limits = [(resource.getrlimit(which)[0], size) for which, size in pairs]
    return min(
        (limit - size for limit, size in limits if limit != resource.RLIM_INFINITY),
        default=math.inf,
    )
