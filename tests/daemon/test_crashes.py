"""Daemons that are killed or stopped in the middle of their work.

`PLAIT_KILLS=200 pytest -s --timeout 0 tests/daemon/test_crashes.py -k random` is the long run, and
`PLAIT_SEED` gives other moments.
"""

import os
import random
import re
import signal
import socket
import subprocess
import time

from tests.daemon import links
from tests.daemon.namespaces import tool, unavailable
from tests.daemon.scenes import (
    Writer,
    assert_sound,
    assert_syncs,
    contents,
    pair_up,
    peer_of,
    put_all,
    restart,
    run_to_its_end,
    warnings,
)
from tests.daemons import wait_for, wait_in_step

link = links.link

KILLS = int(os.environ.get("PLAIT_KILLS", "6"))
SEED = int(os.environ.get("PLAIT_SEED", "1"))


def whole_commits(daemon, prefix=""):
    """The keys that a `Writer` has stored, each of which must be in both stores."""
    left, right = (contents(daemon, store, prefix=prefix) for store in ("left", "right"))
    assert {key: value * 20 for key, value in left.items()} == right
    assert all(key == value for key, value in left.items())
    return set(left)


def test_kills_at_random_moments_lose_no_answered_commit(start):
    chance = random.Random(SEED)
    writer, receiver = pair_up(start)
    answered = set(Writer(writer, "first-", limit=1).finish())
    wait_in_step("notes", writer, receiver)
    for kill in range(KILLS):
        prefix = f"{kill}-"
        app = Writer(writer, prefix, pipelined=chance.choice([1, 1, 8, 64]), limit=512)
        wait_for(lambda app=app: app.answered)
        victims = [[writer], [receiver], [receiver, writer]][kill % 3]
        for victim in victims:
            time.sleep(chance.uniform(0, 0.05))
            if victim is receiver:
                seen_on_receiver = set(contents(receiver, "left", prefix=prefix))
            assert victim.stop(signal.SIGKILL) == -signal.SIGKILL
        answered.update(app.finish())

        # Each comes back alone, so that its peer cannot make up for a loss.
        if writer not in victims:
            writer.call("sync.pause")
        if receiver in victims:
            assert whole_commits(restart(receiver), prefix) >= seen_on_receiver
        receiver.call("sync.pause")
        if writer in victims:
            restart(writer)
        stored = whole_commits(writer, prefix)
        assert stored >= set(app.answered) | whole_commits(receiver, prefix)
        assert stored == {f"{prefix}{index}" for index in range(len(stored))}

        for daemon in writer, receiver:
            daemon.call("sync.resume")
        wait_in_step("notes", writer, receiver)
    assert whole_commits(writer) == whole_commits(receiver) >= answered
    for daemon in writer, receiver:
        assert_sound(daemon)
        assert warnings(daemon) == []
    print(f"{KILLS} rounds, {len(answered)} answered commits, none lost")


def test_a_first_download_that_is_killed_resumes_where_it_stopped(start, link):
    laptop, phone = start("laptop"), start("phone")
    laptop.call("db.create", name="notes")
    put_all(laptop, {f"k{index}": index for index in range(1500)})
    path = link(laptop, stall_after_bytes=120_000)
    phone.call("join", ticket=path.reroute(laptop.call("invite", db="notes")["ticket"]))
    wait_for(lambda: phone.call("db.info", db="notes")["entries"] > 200)
    laptop.call("sync.pause")
    phone.stop(signal.SIGKILL)
    held = phone.start("--peer", laptop.address).call("db.info", db="notes")["entries"]
    assert 200 < held < 1500
    laptop.call("sync.resume")
    wait_in_step("notes", laptop, phone)
    assert peer_of(phone, laptop.id)["entries_in"] == 1502 - held


def test_a_commit_is_synced_to_disk_before_it_is_answered(start, tmp_path):
    laptop, phone = pair_up(start)
    trace = tmp_path / "trace"
    calls = "trace=write,sendto,fsync,fdatasync"
    command = [tool("strace"), "-f", "-yy", "-s", "2000", "-e", calls, "-o", trace]
    with subprocess.Popen([*command, "-p", str(laptop.process.pid)], stderr=subprocess.PIPE) as spy:
        try:
            if b"attached" not in (said := spy.stderr.readline()):
                unavailable(f"this system forbids tracing: {said.decode()}")
            entries = [laptop.put("notes", "s", f"marked-{index}", 1) for index in range(20)]
            wait_in_step("notes", laptop, phone)
        finally:
            spy.terminate()
    lines = trace.read_text().splitlines()

    def first(pattern, after=0):
        return next(at for at in range(after, len(lines)) if re.search(pattern, lines[at]))

    for index, entry in enumerate(entries):
        written = first(rf"write\(\d+<[^>]*\.log>.*marked-{index}\b")
        syncing = first(r"f(data)?sync\(\d+<[^>]*store/\d+\.log>", written)
        synced = first(r"f(data)?sync.*\) += 0", syncing)
        assert synced < first(rf"sendto\(\d+<UNIX.*{entry}")


def test_a_stop_is_clean_while_apps_and_peers_are_busy(start):
    laptop, phone = pair_up(start)
    apps = [Writer(laptop, "a", 32), Writer(laptop, "b"), Writer(phone, "c", 32)]
    host, port = laptop.address.split(":")
    with (
        laptop.connect() as deaf,
        laptop.connect() as waiting,
        socket.create_connection((host, int(port))),
    ):
        deaf.send("watch", db="notes", since=0)
        wait_for(lambda: all(len(app.answered) > 100 for app in apps))
        waiting.send("db.verify", db="notes")
        waiting.send("sync.wait", db="notes", timeout=600)
        assert laptop.stop() == 0
    assert not (laptop.home / "control.sock").exists()
    assert phone.stop(signal.SIGINT) == 0
    a, b, c = (set(app.finish()) for app in apps)
    assert whole_commits(laptop.start()) >= a | b
    assert whole_commits(phone.start()) >= c


def test_a_second_daemon_on_one_home_or_port_stops_and_harms_nothing(start, new_daemon):
    laptop, phone = pair_up(start)
    second = run_to_its_end(laptop.home)
    assert second.returncode == 73
    assert f"another plaitd is already running on {laptop.home}" in second.stderr
    second = run_to_its_end(new_daemon("other").home, "--listen", laptop.address)
    assert second.returncode == 1
    assert f"cannot listen on {laptop.address}: Address already in use" in second.stderr
    with laptop.connect() as fresh:
        assert fresh.call("status")["device"]["id"] == laptop.id
    assert_syncs(laptop, phone, 1)
