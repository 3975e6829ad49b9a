"""Checking signatures in other processes lets nothing through that the gate would refuse."""

import pytest

from plait.core import Entry, InvalidError
from plait.core.checkers import Checkers
from plait.core.entry import check_signature
from tests.core.devices import A, Neutral, X
from tests.model import signed


@pytest.fixture
def checkers(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1})
    monkeypatch.setattr("plait.core.checkers._BULK_ENTRIES", 3)
    made = Checkers()
    yield made
    made.stop_idle(0)


def batches(model, forged_place):
    raws = [model.forge(A, None, {("s", "kv"): {"k": number}}) for number in range(4)]
    raws[forged_place] = signed(model.fields(A, [model.id], {}), X)
    return [[Entry(raw) for raw in [*raws, model.forge(Neutral())]] for _ in range(10)]


def passes(entry):
    try:
        check_signature(entry)
    except InvalidError:
        return False
    return True


@pytest.mark.parametrize("mishap", [None, "a worker dies", "an earlier run is dropped"])
def test_only_sound_signatures_pass(checkers, model, mishap):
    if mishap == "an earlier run is dropped":
        earlier = checkers.checked(batches(model, 0), list)
        next(earlier)
        earlier.close()
    given, returned = batches(model, 2), []
    for batch in checkers.checked(given, list):
        if not returned:
            assert checkers.is_running
            if mishap == "a worker dies":
                checkers._workers[0]._process.kill()
        returned.append(batch)
        assert [passes(entry) for entry in batch] == [True, True, False, True, False]
    assert returned == given


def test_a_job_that_was_never_sent_shifts_no_verdict(checkers, model, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    list(checkers.checked(batches(model, 0), list))
    with monkeypatch.context() as patched:
        patched.setattr("plait.core.checkers.signed_parts", exhausted)
        with pytest.raises(MemoryError):
            list(checkers.checked(batches(model, 3), list))
    given = [batches(model, place)[0] for place in (0, 1, 2, 3, 0, 1)]
    for index, batch in enumerate(checkers.checked(given, list)):
        assert [passes(entry) for entry in batch[:4]] == [n != index % 4 for n in range(4)]
