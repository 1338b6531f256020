import pytest
from hypothesis import settings
from processes import Processes
from support import command, edit

import mcfarm as mc

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def client():
    """Two worker processes. All later tests of the module run on them too."""
    with mc.cluster(workers=2, memory="2GB") as started:
        yield started


@pytest.fixture
def starter(tmp_path):
    """The job of `mcfarm init`, with few paths."""
    assert command("init", tmp_path / "job").exit_code == 0
    edit(tmp_path / "job" / "job.toml", "8192", "512")
    return tmp_path / "job" / "job.toml"


@pytest.fixture
def ours(tmp_path):
    """Starts real processes, and ends them after the test."""
    with Processes(tmp_path) as processes:
        yield processes
