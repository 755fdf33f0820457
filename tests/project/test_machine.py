"""The limits of containers, batch systems and shells, and the progress bar."""

import contextlib
import math
import os
import re

import pytest
from helpers import poisson, run_python

import dolfinx_symts as symts
from dolfinx_symts._parallel import cgroups, progress

pytestmark = pytest.mark.serial
GB = 10**9
V1, V2 = "sys/fs/cgroup/memory/", "sys/fs/cgroup/"
MACHINES = {
    "version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/job\n4:memory:/job\n0::/job\n",
        V1 + "memory.limit_in_bytes": 9223372036854771712,
        V1 + "job/memory.limit_in_bytes": 2 * GB,
        V1 + "job/memory.usage_in_bytes": GB,
        V1 + "job/memory.stat": f"total_active_file {GB // 4}\ntotal_inactive_file {GB // 4}",
        "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": 150000,
        "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": 100000,
    },
    "nested, as by Slurm": {
        "proc/self/cgroup": "0::/slurm/job_1/step_0/task_0\n",
        V2 + "slurm/job_1/memory.max": 2 * GB,
        V2 + "slurm/job_1/memory.current": GB // 2,
        V2 + "slurm/job_1/cpu.max": "150000 100000",
        V2 + "slurm/job_1/step_0/task_0/memory.max": "max",
        V2 + "slurm/job_1/step_0/task_0/cpu.max": "max 100000",
    },
    "a container that sees its own group at the top": {
        "proc/self/cgroup": "0::/docker/abc\n",
        V2 + "memory.max": 2 * GB,
        V2 + "memory.current": 2 * GB,
        V2 + "memory.stat": f"anon {GB // 2}\ninactive_file {GB // 2}\nactive_file {GB}",
        V2 + "cpu.max": "150000 100000",
    },
}


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_control_group_counts(name, tmp_path):
    assert cgroups.free_memory(tmp_path) == cgroups.core_quota(tmp_path) == math.inf
    for path, text in MACHINES[name].items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n".replace("\n\n", "\n"))
    assert (cgroups.free_memory(tmp_path), cgroups.core_quota(tmp_path)) == (1.5 * GB, 1.5)


def test_a_limit_on_the_address_space_counts():
    script = """
import resource, psutil, dolfinx_symts as symts
resource.setrlimit(resource.RLIMIT_AS, [psutil.Process().memory_info().vms + 3 * 10**8] * 2)
symts.highdim.LinearProblem(symts.TwoScaleGrid(50, 2500), source=1.0).solve()
"""
    assert re.search(
        "MemoryError: The solve on 2500x50x50 .* GB", run_python("-c", script, check=False).stderr
    )


def test_wider_indices_do_not_help_a_rank_with_too_many_nodes():
    problem = symts.LinearProblem(poisson(), symts.TwoScaleGrid(400, 2500), memory_limit=math.inf)
    with pytest.raises(MemoryError, match="32 bits in any build, so use more ranks") as raised:
        problem.solve()
    assert "64-bit" not in str(raised.value)


@pytest.mark.parametrize("wanted", [True, False, None])
def test_quick_work_shows_a_bar_only_on_request(wanted, capsys):
    symts.LinearProblem(poisson(), symts.TwoScaleGrid(4, 8, dim=2), progress=wanted).solve()
    assert ("2/2 grids" in capsys.readouterr().err) == bool(wanted)


def test_a_log_on_a_full_disk_does_not_block_the_users_own_bar():
    script = """
import os, sys, tqdm
from dolfinx_symts import TwoScaleGrid, highdim
os.dup2(os.open("/dev/full", os.O_WRONLY), 2)
highdim.LinearProblem(TwoScaleGrid(2, 4), source=1.0, progress=True).solve()
tqdm.tqdm(desc="solved", file=sys.stdout).close()
"""
    assert "solved" in run_python("-u", "-c", script, check=False).stdout


@pytest.mark.parametrize("is_terminal", [True, False])
def test_by_default_the_bar_is_for_terminals_only(is_terminal, monkeypatch):
    reader, writer = os.openpty() if is_terminal else os.pipe()
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    with open(writer, "w") as stream, contextlib.redirect_stderr(stream):
        symts.LinearProblem(poisson(), symts.TwoScaleGrid(4, 8, dim=2)).solve()
        print("end", file=stream, flush=True)
        written = b""
        while b"end" not in written:
            written += os.read(reader, 4096)
    os.close(reader)
    assert (b"2/2 grids" in written) == is_terminal
