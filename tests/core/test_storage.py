"""What reaches the disk, and when."""

import threading
from contextlib import suppress
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plait.core import (
    AmbiguousError,
    DeviceKey,
    Entry,
    InvalidError,
    NotFoundError,
    Op,
    Storage,
    StorageError,
    register_crdt,
)
from plait.core.records import Family, Records, pack
from plait.core.verifying import verify
from tests.core.devices import A, B, Device, X, team
from tests.core.histories import costly, grow, random_batches, seeds
from tests.core.plugins import Chain
from tests.core.test_against_model import check_present
from tests.model import Model

PREFS = ("prefs", "kv")


def problems(device):
    return verify(device.engine, bytes.fromhex(device.db.id), None, lambda done, total: None)


@costly
@given(seeds)
def test_a_batch_that_fails_leaves_nothing_on_disk_or_in_memory(backend, seed):
    register_crdt(Chain())
    chance, model = Random(f"{backend} {seed}"), team()
    grow(chance, model, 20, granting_share=0.3)
    batches, arrived = random_batches(chance, model), team()
    with Device(backend) as device:
        device.add(arrived.raws())
        for place, batch in enumerate(batches):
            before = device.records(), device.changes()
            # More fails than is sent afterwards, so that leftovers are not simply written again.
            doomed = [raw for later in batches[place : place + 3] for raw in later]
            device.probe.is_full = len(batch) > 1 and chance.random() < 0.5
            with pytest.raises(StorageError if device.probe.is_full else InvalidError):
                device.add(doomed if device.probe.is_full else [*doomed, doomed[0][:-1]])
            device.probe.is_full = False
            assert (device.records(), device.changes()) == before
            check_present(device, arrived)
            device.add(batch)
            for raw in batch:
                arrived.add(raw)
        check_present(device, model)
        assert problems(device) == []


def test_a_root_that_is_not_stored_adds_no_database(backend, model):
    with Device(backend) as device:
        with pytest.raises(InvalidError):
            device.add([*model.raws(), model.forge(X)])
        device.probe.is_full = True
        with pytest.raises(StorageError):
            device.storage.create("notes")
        assert device.storage.databases() == [] and device.records() == {}


def test_a_commit_that_the_disk_refuses_is_not_seen_or_announced(device):
    announced = []
    device.engine.on_change = announced.append
    kept = device.commit(Op("increment", "n", "k", 1))
    device.probe.is_full = True
    with pytest.raises(StorageError, match="No space"):
        device.commit(Op("increment", "n", "k", 10), Op("put", "new", "k", 1))
    assert (device.db.tips(), device.state("n"), len(announced)) == ([kept], {"k": 1}, 1)
    device.probe.is_full = False
    device.commit(Op("increment", "n", "k", 100), Op("increment", "new", "k", 1))
    assert device.state("n") == {"k": 101} and problems(device) == []


def test_a_failed_add_inside_a_transaction_does_not_spoil_its_commit(model, new_device):
    for number in range(3):
        model.write(A, None, {("n", "counter"): {"k": number}})
    device = new_device()
    late = model.forge(B, [model.id], {("n", "counter"): {"k": 1000}, PREFS: {"k": 1}})
    with device.db.transaction() as transaction:
        with pytest.raises(InvalidError):
            device.add([late, b"junk"])
        transaction.apply(Op("increment", "n", "k", 10))
    assert device.state("n") == {"k": 13} and problems(device) == []


def test_a_refused_entry_leaves_the_rest_of_its_batch_whole(model, device):
    stranger = model.forge(X, None, {PREFS: {"k": "stranger"}})
    model.write(A, None, {PREFS: {"k": 1}})
    with device.engine.batch():
        for raw in stranger, model.raws()[-1], stranger:
            with suppress(InvalidError):
                device.engine.admit(Entry(raw))
    assert device.state("prefs") == {"k": 1} and problems(device) == []


def test_databases_never_mix_and_leaving_deletes_one(backend):
    with Device(backend) as device:
        storage = device.storage
        kept = storage.create("kept")[0]
        with kept.transaction() as transaction:
            transaction.put("s", "k", "kept")
        before = device.records()
        left = storage.create("left")[0]
        with left.transaction() as transaction:
            transaction.put("s", "k", "left")
        assert [db.get("s", "k").value for db in (kept, left)] == ["kept", "left"]
        entries = list(left.entries())
        device.engine.leave(bytes.fromhex(left.id))
        device.engine.sweep()
        assert device.records().keys() == before.keys()
        with pytest.raises(NotFoundError):
            left.get("s", "k")
        assert storage.add(entries) == 2
        assert storage.database("left").get("s", "k").value == "left"


def test_finding_a_database(model, device):
    with pytest.raises(InvalidError, match="named 'notes' already"):
        device.storage.create("notes")
    twin = Model()
    twin.create(B)
    device.add(twin.raws())
    with pytest.raises(AmbiguousError, match=twin.id.hex()[:16]):
        device.storage.database("notes")
    assert device.storage.database(model.id.hex()[:8]).id == model.id.hex()
    with pytest.raises(NotFoundError):
        device.storage.database("")


def test_threads_take_turns(device):
    device.commit(Op("put", "s", "k", 0))

    def count():
        for _ in range(25):
            with device.db.transaction() as transaction:
                transaction.put("s", "k", transaction.get("s", "k").value + 1)

    threads = [threading.Thread(target=count) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert device.state("s") == {"k": 100} and len(device.db.tips()) == 1


@pytest.mark.parametrize(
    "family", [Family.ENTRIES, Family.STATE, Family.ORDER, Family.VERSIONS, Family.IDS]
)
def test_verify_finds_a_missing_record(model, device, family):
    device.commit(Op("put", "prefs", "k", 1))
    at = device.replica.prefix + family
    device.probe.write({max(key for key in device.records() if key.startswith(at)): None})
    device.reopen()
    assert problems(device)


def test_verify_names_a_wrong_value(device):
    device.commit(Op("put", "prefs", "theme", "dark"))
    key = device.replica.prefix + Family.STATE + pack(2) + b"theme"
    device.probe.write({key: device.probe.get(key).replace(b"dark", b"dank")})
    assert problems(device) == ["key 'theme' of store 'prefs' is not what its entries fold to"]


short_keys = st.lists(st.sampled_from(b"\0a\xff"), min_size=1, max_size=2).map(bytes)
writes = st.dictionaries(short_keys, st.none() | st.sampled_from([b"", b"value"]))


@given(writes, st.lists(st.tuples(writes, short_keys, short_keys, st.booleans()), max_size=4))
def test_pending_writes_read_like_a_sorted_dict(backend, stored, steps):
    with Device(backend) as device:
        device.probe.write(stored)
        records, plain = Records(device.probe), dict(stored)
        for pending, start, stop, reverse in steps:
            records.pending.update(pending)
            plain.update(pending)
            items = [(k, v) for k, v in plain.items() if v is not None and start <= k < stop]
            assert list(records.range(start, stop, reverse)) == sorted(items, reverse=reverse)
            assert records.get(start) == plain.get(start)


def test_a_newer_format_is_refused_untouched(tmp_path):
    key = DeviceKey.generate()
    with Storage.open(tmp_path, key) as storage:
        storage.create("notes")
        with pytest.raises(StorageError, match="another program has the store open"):
            Storage.open(tmp_path, key)
    assert (tmp_path / "FORMAT").read_text() == "1\n"
    (tmp_path / "FORMAT").write_text("2\n")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(StorageError, match="format 2, newer"):
        Storage.open(tmp_path, key)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize("lost", ["FORMAT", "CURRENT"])
def test_a_damaged_folder_is_not_taken_for_a_new_one(tmp_path, lost):
    key = DeviceKey.generate()
    with Storage.open(tmp_path, key) as storage:
        storage.create("notes")
    (tmp_path / lost).unlink()
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(StorageError, match="--repair"):
        Storage.open(tmp_path, key)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_the_device_key_is_private_and_never_replaced(tmp_path):
    path = tmp_path / "device.key"
    assert DeviceKey.load_or_create(path).id == DeviceKey.load_or_create(path).id
    assert path.stat().st_mode & 0o777 == 0o600
    path.write_text("damaged")
    with pytest.raises(InvalidError, match="holds no Ed25519 key"):
        DeviceKey.load_or_create(path)
    assert path.read_text() == "damaged"
