from contextlib import ExitStack

import pytest

from plait.core.crdts import registry
from tests.core.devices import BACKENDS, A, Device, team


@pytest.fixture(params=BACKENDS)
def backend(request):
    return request.param


@pytest.fixture
def model():
    return team()


@pytest.fixture
def new_device(backend, model):
    """Makes devices that hold what `model` holds by then."""
    with ExitStack() as stack:

        def make(key=A):
            device = stack.enter_context(Device(backend, key))
            device.add(model.raws())
            return device

        yield make


@pytest.fixture
def device(new_device):
    return new_device()


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
