"""What a local write must refuse rather than half do."""

import pytest

from plait.core import DeviceKey, ForbiddenError, Storage
from plait.core.key_folds import KeyFolds


def put(database, value, **options):
    with database.transaction(**options) as transaction:
        transaction.put("s", "k", value)
    return transaction.entry


def test_since_is_refused_where_it_would_leave_an_entry_counting():
    keys = [DeviceKey.generate() for _ in range(3)]
    founder, junior, suspect = map(Storage.in_memory, keys)
    database, recovery_key = founder.create("notes")
    target = keys[2].id.hex()
    database.set_member(keys[1].id.hex(), "admin:2")
    written = []
    for role in "write", "admin:1":
        database.set_member(target, role, recovery_key=recovery_key)
        suspect.add(database.entries())
        written.append(put(suspect.database("notes"), role))
        founder.add(suspect.database("notes").entries())
    database.set_member(target, "revoked", recovery_key=recovery_key)
    junior.add(database.entries())
    theirs = junior.database("notes")
    with pytest.raises(ForbiddenError, match="does not outrank"):
        theirs.set_member(target, "revoked", since=written[0])
    assert (theirs.tips(), theirs.get("s", "k").value) == (database.tips(), "admin:1")
    theirs.set_member(target, "revoked", since=written[0], recovery_key=recovery_key)
    assert [version.void for version in theirs.history("s", "k")] == [True, True]


def test_a_commit_whose_fold_fails_takes_its_whole_batch_along(monkeypatch):
    storage = Storage.in_memory(DeviceKey.generate())
    database, _ = storage.create("notes")
    put(database, 1)
    tips = [put(database, 2)]

    def exhausted(*_, **__):
        raise MemoryError

    with monkeypatch.context() as patched, pytest.raises(MemoryError), storage._engine.batch():
        patched.setattr(KeyFolds, "_fold", exhausted)
        with pytest.raises(MemoryError):
            put(database, 3, parents=[database.id])
    assert database.tips() == tips
