"""Stores whose files were altered, cut short or deleted while the daemon was down."""

import errno
import os
import random
import shutil
import signal
import subprocess
from contextlib import closing

import pytest

from plait.core.engine import Engine
from plait.core.errors import DamagedError
from plait.core.keys import DeviceKey
from plait.core.leveldb import LevelBackend
from plait.core.repair import repair
from plait.core.storage import Storage
from tests.daemon.scenes import (
    assert_sound,
    assert_syncs,
    contents,
    files_in,
    pair_up,
    put_all,
    raw_entries,
    restart,
    run_to_its_end,
    warnings,
)
from tests.daemons import BIN, RpcError, wait_for, wait_in_step

DAMAGES = int(os.environ.get("PLAIT_DAMAGES", "12"))


def values(prefix, count):
    """They do not compress, so that they can be found in a table."""
    return {
        f"{prefix}{index:04}": random.Random(f"{prefix}{index}").randbytes(100).hex()
        for index in range(count)
    }


def largest(store, pattern):
    return max(store.glob(pattern), key=lambda file: file.stat().st_size)


def flip(file, *offsets):
    data = bytearray(file.read_bytes())
    for offset in offsets:
        data[offset] ^= 0x55
    file.write_bytes(data)


def flip_copies_of(store, pattern, text):
    """In the entry and in the state alike."""
    file = largest(store, pattern)
    data = file.read_bytes()
    offsets = [at for at in range(len(data)) if data.startswith(text.encode()[:24], at)]
    assert offsets
    flip(file, *offsets)


def halve(file):
    os.truncate(file, file.stat().st_size // 2)


@pytest.fixture(scope="module")
def crashed(tmp_path_factory):
    """A store as a crash leaves it, with tables and a log, and the records that it holds."""
    folder, key = tmp_path_factory.mktemp("damage"), DeviceKey.generate()
    for stage in "abc":
        with Storage.open(folder / "live", key) as storage:
            notes = storage.create("notes")[0] if stage == "a" else storage.database("notes")
            for name, value in values(stage, 40).items():
                with notes.transaction() as transaction:
                    transaction.put("s", name, value)
            shutil.copytree(folder / "live", folder / stage)
    with closing(LevelBackend(folder / "live")) as backend:
        return folder / "c", key, dict(backend.range(b"\0", b"\xff"))


def check_reads(store, records):
    """Whether damage was reported. Whatever is read without an error must be right."""
    try:
        backend = LevelBackend(store)
    except DamagedError:
        return True
    is_reported = False
    with closing(backend):
        for key, value in records.items():
            try:
                assert backend.get(key) == value
            except DamagedError:
                is_reported = True
        for reader in backend, backend.snapshot():
            for reverse in False, True:
                expected = iter(sorted(records.items(), reverse=reverse))
                try:
                    for item in reader.range(b"\0", b"\xff", reverse):
                        assert item == next(expected)
                    assert next(expected, None) is None
                except DamagedError:
                    is_reported = True
    return is_reported


@pytest.mark.parametrize("pattern", ["*.ldb", "*.log", "MANIFEST-*", "CURRENT", "FORMAT"])
def test_no_damage_gives_a_wrong_or_missing_value(crashed, tmp_path, pattern):
    original, key, records = crashed
    chance, store, reported = random.Random(pattern), tmp_path / "store", 0
    for number in range(DAMAGES):
        shutil.rmtree(store, ignore_errors=True)
        shutil.copytree(original, store)
        file = chance.choice(sorted(store.glob(pattern)))
        size_bytes = file.stat().st_size
        # A file's end holds what has no checksum, or looks like a write that a crash has cut.
        offset = chance.randrange(max(0, size_bytes - 60) if number % 4 > 1 else 0, size_bytes)
        if number == 0:
            file.unlink()
        elif number % 2:
            flip(file, offset)
        else:
            os.truncate(file, offset)
        reported += check_reads(store, records)
        if number < 4:
            repair(store, key)
            with Storage.open(store, key) as storage:
                kept = [list(database.entries()) for database in storage.databases()]
            assert all(set(entries) <= set(records.values()) for entries in kept)
            if pattern not in ("*.ldb", "*.log"):
                assert [len(entries) for entries in kept] == [121]
    assert reported
    print(f"{pattern}: {DAMAGES} damages, {reported} reported, the others harmless")


def test_a_manifest_that_lost_its_last_edit_costs_no_table(tmp_path):
    store, key = tmp_path / "store", DeviceKey.generate()
    with Storage.open(store, key) as storage:
        storage.create("notes")
        size_bytes = largest(store, "MANIFEST-*").stat().st_size
    os.truncate(largest(store, "MANIFEST-*"), size_bytes)
    before = files_in(store)
    with pytest.raises(DamagedError, match="MANIFEST is cut short"):
        LevelBackend(store)
    assert files_in(store) == before
    assert repair(store, key).kept == 1
    with closing(Engine(LevelBackend(store), key)) as engine:
        assert [replica.name for replica in engine.readable()] == ["notes"]


def test_a_sector_that_cannot_be_read_costs_only_its_entries(crashed, tmp_path, monkeypatch):
    original, key, _ = crashed
    store, pread = shutil.copytree(original, tmp_path / "store"), os.pread

    def failing(descriptor, size_bytes, offset):
        if offset == 4096:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return pread(descriptor, size_bytes, offset)

    monkeypatch.setattr(os, "pread", failing)
    outcome = repair(store, key)
    assert 80 < outcome.kept + outcome.orphans < 121


def set_aside(daemon):
    [folder] = daemon.home.glob("store.damaged-*")
    return folder


def test_a_damaged_table_is_named_and_repaired_with_a_peer(start):
    laptop, phone = pair_up(start)
    shared, own = values("shared", 200), values("own", 30)
    put_all(laptop, shared)
    wait_in_step("notes", laptop, phone)
    phone.stop()
    put_all(laptop, own)
    laptop.stop()
    store = laptop.home / "store"
    flip_copies_of(store, "*.ldb", shared["shared0100"])

    refused = set()
    restart(laptop)
    for key, value in (shared | own).items():
        try:
            assert laptop.get("notes", "s", key) == value
        except RpcError as error:
            assert (error.kind, "plaitd --repair" in str(error)) == ("storage", True)
            refused.add(key)
    assert "shared0100" in refused and len(refused) < 100
    command = [BIN / "plait", "--home", laptop.home, "verify", "notes"]
    verified = subprocess.run(command, capture_output=True, text=True)
    assert verified.returncode == 1
    assert "checksum mismatch" in verified.stdout and "plaitd --repair" in verified.stderr
    laptop.stop()

    before = files_in(store)
    restart(laptop, "--repair")
    assert files_in(set_aside(laptop)) == before
    assert "lacks entries" in warnings(laptop)[0]
    assert contents(laptop).items() < shared.items()
    # The entries above the gap wait on disk, also through a crash.
    laptop.put("notes", "s", "meanwhile", 1)
    laptop.stop(signal.SIGKILL)
    restart(laptop)
    restart(phone)
    everything = shared | own | {"meanwhile": 1}
    wait_for(lambda: contents(phone) == everything, 60)
    wait_for(lambda: warnings(laptop) == [])
    assert contents(laptop) == everything
    assert_sound(laptop)


def test_a_damaged_log_costs_only_the_entry_that_was_hit_and_a_backup_fills_the_gap(start):
    laptop = start("laptop")
    laptop.call("db.create", name="notes")
    old, new = values("old", 10), values("new", 10)
    put_all(laptop, old)
    backup = laptop.call("entry.export", db="notes")["entries"]
    for key, value in new.items():
        laptop.put("notes", "s", key, value)
    laptop.stop(signal.SIGKILL)
    flip_copies_of(laptop.home / "store", "*.log", old["old0009"])
    for _ in range(2):
        refusal = run_to_its_end(laptop.home)
        assert refusal.returncode == 65 and "plaitd --repair" in refusal.stderr
    laptop.start("--repair")
    laptop.stop()
    laptop.start("--repair")
    assert laptop.log.count("10 entries kept, and 10 more wait") == 2
    assert laptop.call("entry.add", entries=backup) == {"added": 1}
    wait_for(lambda: contents(laptop) == old | new)
    wait_for(lambda: warnings(laptop) == [])


def test_a_database_whose_root_is_lost_comes_back_with_the_unsynced_writes(start):
    laptop, phone = pair_up(start)
    shared, own = values("shared", 20), values("own", 5)
    put_all(phone, shared)
    wait_in_step("notes", laptop, phone)
    laptop.stop()
    phone.stop()
    put_all(restart(phone), own)
    phone.stop(signal.SIGKILL)
    largest(phone.home / "store", "*.ldb").unlink()
    assert run_to_its_end(phone.home).returncode == 65
    # On a new port, so that it is the repaired device that has to find the other.
    phone.start("--repair")
    assert phone.call("db.list")["databases"] == []
    assert "lacks entries" in warnings(phone)[0]
    restart(laptop)
    wait_for(lambda: contents(laptop) == shared | own, 60)
    wait_for(lambda: warnings(phone) == [])
    assert sorted(raw_entries(phone)) == sorted(raw_entries(laptop))

    phone.stop()
    shutil.rmtree(phone.home / "store")
    phone.start()
    wait_for(lambda: phone.call("db.list")["databases"])
    wait_in_step("notes", laptop, phone)
    assert_syncs(phone, laptop, "back")


def test_a_newer_format_is_refused_with_every_file_untouched(start):
    laptop = start("laptop")
    laptop.call("db.create", name="notes")
    laptop.stop(signal.SIGKILL)
    store = laptop.home / "store"
    (store / "FORMAT").write_text("2\n")
    before = files_in(store)
    for flags in (), ("--repair",):
        refusal = run_to_its_end(laptop.home, *flags)
        assert refusal.returncode == 65 and "format 2, newer than" in refusal.stderr
        assert files_in(store) == before
        assert list(laptop.home.glob("store*")) == [store]


def test_damage_to_the_small_files_of_a_home(start):
    laptop = start("laptop")
    laptop.call("db.create", name="notes")
    for pages in '{"contacts": {"', '{"added_peers": ["no port:"]}':
        laptop.stop()
        (laptop.home / "peers.json").write_text(pages)
        (laptop.home / "store" / "WRITTEN").write_bytes(b"\xff" * 12)
        laptop.start().put("notes", "s", "k", pages)
    assert laptop.log.count("known addresses are forgotten") == 2
    laptop.stop()
    halve(laptop.home / "device.key")
    refusal = run_to_its_end(laptop.home)
    assert refusal.returncode == 65 and "device.key holds no Ed25519 key" in refusal.stderr
