import pytest
from hypothesis import settings

import mcfarm as mc

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def client():
    """Two worker processes. All later tests of the module run on them too."""
    with mc.local_cluster(2, memory_limit="2GB") as started:
        yield started
