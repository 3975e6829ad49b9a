"""A home on a small tmpfs, in a mount namespace of its own, that really runs out of room."""

import os
import random
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from plait.core.leveldb_files import stand_in_prefix
from tests.daemon.namespaces import IS_ROOT, tool, unavailable
from tests.daemon.scenes import (
    assert_sound,
    assert_syncs,
    contents,
    database_of,
    peer_of,
    put_all,
    restart,
    run_to_its_end,
    warnings,
)
from tests.daemons import Rpc, RpcError, wait_for, wait_in_step


class SmallDisk:
    """Mounted on a daemon's home for as long as the process that holds the namespace lives."""

    def __init__(self, daemon):
        daemon.home.mkdir()
        user = () if IS_ROOT else ("--map-root-user",)
        script = 'mount -t tmpfs -o size=16m small "$0" && echo && exec cat'
        self.holder = subprocess.Popen(
            [tool("unshare"), *user, "--mount", "sh", "-c", script, daemon.home],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        if not self.holder.stdout.readline():
            unavailable(f"this system forbids mounting: {self.holder.communicate()[1].decode()}")
        user = () if IS_ROOT else ("--user", "--preserve-credentials")
        self.prefix = (tool("nsenter"), f"--target={self.holder.pid}", *user, "--mount")
        self.home = home = Path(f"/proc/{self.holder.pid}/root{daemon.home}")
        self._filler = home / "filler"
        daemon.connect = lambda: Rpc(home / "control.sock")
        self.daemon = daemon.start(prefix=self.prefix)

    def fill(self, but_bytes=0):
        with open(self._filler, "ab", buffering=0) as filler, suppress(OSError):
            for _ in range(32):
                filler.write(bytes(1024 * 1024))
        os.truncate(self._filler, self._filler.stat().st_size - but_bytes)

    def free(self):
        self._filler.unlink()

    def restart(self, how):
        assert self.daemon.stop(how) in (0, -signal.SIGKILL)
        restart(self.daemon, prefix=self.prefix)


@pytest.fixture
def disk(new_daemon):
    small = SmallDisk(new_daemon("small"))
    yield small
    if small.daemon.process.poll() is None:
        assert small.daemon.stop() == 0
    small.holder.communicate()


def noise(seed, size=3000):
    return random.Random(seed).randbytes(size // 2).hex()


def write_until_refused(daemon, answered):
    with pytest.raises(RpcError, match="No space left on device") as refusal:
        for index in range(len(answered), len(answered) + 200):
            daemon.put("notes", "s", f"k{index}", noise(index))
            answered[f"k{index}"] = noise(index)
    assert refusal.value.kind == "storage"


def test_writing_resumes_without_a_restart_and_survives_a_later_crash(disk):
    daemon, answered = disk.daemon, {}
    daemon.call("db.create", name="notes")
    for room_bytes in 50_000, 9000:
        disk.fill(but_bytes=room_bytes)
        write_until_refused(daemon, answered)
        write_until_refused(daemon, answered)
        assert contents(daemon) == answered
        for method, params in ("db.create", {"name": "more"}), ("invite", {"db": "notes"}):
            with pytest.raises(RpcError) as refusal:
                daemon.call(method, **params)
            assert refusal.value.kind == "storage"
        assert [db["name"] for db in daemon.call("status")["databases"]] == ["notes"]
        disk.free()
        # More than a block of the log, which is where writing behind half a record goes wrong.
        later = {f"later-{room_bytes}-{index}": noise(index) for index in range(30)}
        put_all(daemon, later)
        answered |= later
    disk.restart(signal.SIGKILL)
    assert contents(daemon) == answered
    assert_sound(daemon)


def test_a_receiver_says_that_it_is_full_and_catches_up_by_itself(disk, start):
    laptop, small = start("laptop"), disk.daemon
    laptop.call("db.create", name="notes")
    laptop.admit(small, "notes")
    assert_syncs(laptop, small, "before")
    disk.fill(but_bytes=20_000)
    values = {f"k{index}": noise(index) for index in range(150)}
    put_all(laptop, values)
    wait_for(lambda: "No space left" in (peer_of(small, laptop.id)["last_error"] or ""))
    assert "No space left" in database_of(small)["members"][0]["reason"]
    assert small.get("notes", "probe", "k") == "before"
    with pytest.raises(RpcError, match="still waiting for 'small'"):
        laptop.call("sync.wait", db="notes", timeout=0.3)
    disk.free()
    wait_in_step("notes", laptop, small)
    assert peer_of(small, laptop.id)["last_error"] is None
    laptop.stop()
    disk.restart(signal.SIGKILL)
    assert contents(small) == values
    assert_sound(small)


def test_a_daemon_starts_on_a_full_disk_and_serves_readers_and_peers(disk, start):
    phone, small = start("phone"), disk.daemon
    small.call("db.create", name="notes")
    small.admit(phone, "notes")
    phone.call("sync.pause")
    answered = {f"old{index}": noise(index) for index in range(20)}
    put_all(small, answered)
    disk.restart(signal.SIGTERM)
    disk.fill(but_bytes=20_000)
    write_until_refused(small, answered)
    for how in signal.SIGKILL, signal.SIGKILL, signal.SIGTERM:
        disk.fill()
        disk.restart(how)
        assert contents(small) == answered
        write_until_refused(small, answered)
    phone.call("sync.resume")
    wait_in_step("notes", small, phone)
    assert contents(phone) == answered

    disk.free()
    assert_syncs(small, phone, "there is room")
    phone.stop()
    disk.restart(signal.SIGKILL)
    assert small.get("notes", "probe", "k") == "there is room"
    assert contents(small) == answered
    assert warnings(small) == []
    assert_sound(small)
    assert not list(Path("/dev/shm").glob(f"{stand_in_prefix(small.home / 'store')}*"))


def test_a_repair_without_room_changes_nothing_and_leaves_nothing(disk):
    daemon, values = disk.daemon, {f"k{index}": noise(index) for index in range(30)}
    daemon.call("db.create", name="notes")
    put_all(daemon, values)
    daemon.stop()
    disk.fill(but_bytes=300_000)
    refusal = run_to_its_end(daemon.home, "--repair", prefix=disk.prefix)
    assert refusal.returncode == 1 and "No space left on device" in refusal.stderr
    assert [folder.name for folder in disk.home.glob("store*")] == ["store"]
    assert contents(daemon.start(prefix=disk.prefix)) == values
