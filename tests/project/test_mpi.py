"""What only shows in a job of its own."""

import os
import re

import pytest
from helpers import ROOT, run_python

pytestmark = pytest.mark.serial
SCENARIOS = ROOT / "tests" / "mpi_scenarios.py"


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        ("empty_ranks", 4),
        ("cold_cache", 2),
        ("pending_receive", 2),
        pytest.param("large_results", 2, marks=pytest.mark.long),
        pytest.param("many_solves", 2, marks=pytest.mark.slow),
    ],
)
def test_scenario(name, ranks, folder):
    assert run_python(SCENARIOS, name, folder, ranks=ranks).stdout.count("finished") == ranks


def test_a_rank_that_cannot_reach_the_others_ends_the_job(folder):
    done = run_python(SCENARIOS, "stranded", folder, ranks=2, check=False, timeout=60)
    assert done.returncode not in (0, 124)
    assert "my own mistake" in done.stderr


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
@pytest.mark.parametrize(("setting", "expected"), [("", 1), ("2", 2)])
def test_blas_threads_are_shared_out_unless_the_user_has_set_them(setting, expected):
    environment = {"OMP_NUM_THREADS": setting or None, "OPENBLAS_NUM_THREADS": None}
    done = run_python(
        SCENARIOS,
        "threads",
        expected,
        ranks=2,
        OMPI_MCA_hwloc_base_binding_policy="none",
        **environment,
    )
    assert done.stdout.count("finished") == 2


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_long_work_shows_one_bar_and_stops_at_ctrl_c(ranks):
    done = run_python(SCENARIOS, "interrupted", "", ranks=ranks, timeout=60)
    assert done.stdout.count("finished") == ranks
    assert re.search(r"0/1 grids.*8x8 richardson iteration \d+", done.stderr)
