import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("NSGRID_DATA")
    if not folder:
        pytest.skip("NSGRID_DATA is not set to the folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback, shared by all tests."""
    pytest.importorskip("distributed")
    from nsgrid.distributed._cluster import local_client

    environment = dict(os.environ)
    with local_client(2) as client:
        os.environ.clear()  # Dask's settings for its workers should reach no other test.
        os.environ.update(environment)
        yield client
