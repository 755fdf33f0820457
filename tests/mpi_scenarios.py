"""Programs that test_mpi.py starts under mpirun: ``mpi_scenarios.py NAME [FOLDER]``."""

import gc
import os
import signal
import sys
import threading
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
import threadpoolctl
from helpers import COMM, poisson, schroedinger

import dolfinx_symts as symts
from dolfinx_symts._parallel import collective
from dolfinx_symts._parallel.side_by_side import side_by_side

TINY = symts.TwoScaleGrid(2, 3, dim=2)


def empty_ranks(folder):
    grid = symts.TwoScaleGrid(2, 2)
    u = symts.LinearProblem(poisson(), grid).solve()
    uh = u.to_function()
    vector = symts.LexicographicMap(uh.function_space).to_lexicographic(uh)
    assert np.allclose(vector, 3 / 32 * (np.arange(27) == 13))
    assert np.allclose(symts.EigenProblem(schroedinger(), grid).solve().eigenvalues, 36)
    for suffix in "vtr", "pvd", "xdmf", "bp":
        u.write(Path(folder) / f"u.{suffix}")


def cold_cache(folder):
    pair = COMM.Split(color=COMM.rank)
    for name, comm in ("world", COMM), ("self", MPI.COMM_SELF), ("split", pair):
        jit = {"cache_dir": Path(folder) / name}
        u = symts.LinearProblem(poisson(), TINY, comm=comm, jit_options=jit).solve()
        assert u.norm() > 0


def pending_receive(_):
    """The user waits for any message throughout a solve, and frees the communicator after it."""
    comm, inbox = COMM.Dup(), np.zeros(1000)
    request = comm.Irecv(inbox)
    symts.LinearProblem(poisson(), TINY, comm=comm).solve()
    comm.Send(np.ones(1), 1 - comm.rank)
    request.Wait()
    comm.Free()
    assert inbox.sum() == 1


def large_results(_):
    results = side_by_side(COMM, [[0], [1]], lambda task, comm: np.ones(task * 2**28 + 9))
    assert results[1].nbytes > 2**31 and results[1].all()


def many_solves(_):
    """Keep every result, and collect garbage on one rank only."""
    problem, results = symts.LinearProblem(poisson(), TINY, method="standard"), []
    for step in range(500):
        results.append(problem.solve())
        if step % 50 == 0:
            symts.EigenProblem(schroedinger(), symts.TwoScaleGrid(12, 14, dim=2)).solve()
            results[-1].to_function()
        if COMM.rank == 0 and step % 25 == 0:
            gc.collect()
        if step == 100:
            start = psutil.Process().memory_info().rss
    growth = psutil.Process().memory_info().rss - start
    assert growth < 400 * 30e3, growth
    assert results[0].error(results[-1]) < 1e-14


def stranded(_):
    """One rank raises before a collective call inside the callback, which the other enters."""

    def forms(V):
        if COMM.rank == 1:
            raise KeyError("my own mistake")
        return poisson()(V)

    collective._PATIENCE = 1.0
    symts.LinearProblem(forms, TINY).solve()


def threads(expected):
    """Two ranks on two cores get one thread each during a solve, and only then."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    seen = []

    def count():
        return max(each["num_threads"] for each in threadpoolctl.threadpool_info())

    before = count()
    for comm in COMM, MPI.COMM_SELF:
        symts.LinearProblem(lambda V: seen.append(count()) or poisson()(V), TINY, comm=comm).solve()
    assert set(seen) == {int(expected)} and count() == before, (seen, before)


def interrupted(_):
    """Ctrl-C reaches the last rank in the middle of an iteration that would not end."""
    endless = {"ksp_type": "richardson", "ksp_richardson_scale": 1e-12, "ksp_max_it": 10**9}
    problem = symts.LinearProblem(
        poisson(), symts.TwoScaleGrid(8, 16, dim=2), petsc_options=endless, progress=True
    )
    if COMM.rank == COMM.size - 1:
        threading.Timer(4.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        problem.solve()
    except KeyboardInterrupt:
        assert symts.LinearProblem(poisson(), TINY).solve().norm() > 0
    else:
        raise AssertionError("not interrupted")


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2])
    COMM.barrier()
    print("finished")
