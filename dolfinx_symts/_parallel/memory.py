"""How much memory the ranks may take."""

from pathlib import Path

from mpi4py import MPI

import psutil

from dolfinx_symts._parallel.collective import anywhere

_NEGLIGIBLE = 64e6


def has_room(comm: MPI.Comm, total_bytes: float, memory_limit: float | None) -> bool:
    """Tell whether the ranks can allocate this much between them. Collective."""
    if memory_limit is not None:
        return total_bytes <= memory_limit
    if total_bytes < _NEGLIGIBLE:
        return True
    host = MPI.Get_processor_name()
    share_of_host = comm.allgather(host).count(host) / comm.size
    return not anywhere(comm, total_bytes * share_of_host > _available_bytes())


def _available_bytes() -> float:
    available = float(psutil.virtual_memory().available)
    # In a container the host's free memory is not the limit.
    container_limit = Path("/sys/fs/cgroup/memory.max")
    if container_limit.exists() and (text := container_limit.read_text().strip()).isdigit():
        available = min(available, int(text) - psutil.Process().memory_info().rss)
    return available
