import pytest

from tests.cluster import start_local_client


@pytest.fixture(scope="package")
def client():
    with start_local_client() as client:
        yield client
