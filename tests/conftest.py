"""One suite for any number of ranks: every test is collective unless it is marked serial."""

import os
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, Phase, settings

os.environ.setdefault("MPLBACKEND", "Agg")

# Every rank has to draw the same examples, and no rank may stop early by its own clock.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30 if MPI.COMM_WORLD.size == 1 else 10,  # the serial run has seen the others
    phases=[Phase.explicit, Phase.generate],  # shrinking a failure would take hundreds of solves
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure():
    # pytest removes old temporary folders at exit. Ranks with one root trip over each other there.
    if MPI.COMM_WORLD.size > 1:
        root = Path(tempfile.gettempdir(), f"pytest-rank-{os.getuid()}-{MPI.COMM_WORLD.rank}")
        root.mkdir(exist_ok=True)
        os.environ["PYTEST_DEBUG_TEMPROOT"] = str(root)


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        serial = [item for item in items if item.get_closest_marker("serial")]
        config.hook.pytest_deselected(items=serial)
        items[:] = [item for item in items if item not in serial]


@pytest.fixture
def folder(tmp_path_factory):
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    return Path(comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None))
