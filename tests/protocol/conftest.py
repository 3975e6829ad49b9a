import pytest

from tests.simulation.network import Network


@pytest.fixture
def net():
    return Network()
