"""Copied homes, dead links, sleep and wrong clocks."""

import os
import shutil
import signal
import socket
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.daemon import links
from tests.daemon.mock_peer import MockPeer
from tests.daemon.scenes import (
    NEVER_S,
    assert_sound,
    assert_syncs,
    contents,
    pair_up,
    peer_of,
    put_all,
    restart,
    warnings,
    with_timers,
)
from tests.daemons import Daemon, wait_for, wait_in_step

link = links.link


def pair_through(path, laptop, phone):
    """The phone has no address for the laptop but the link's."""
    laptop.call("db.create", name="notes")
    phone.call("join", ticket=path.reroute(laptop.call("invite", db="notes")["ticket"]))
    wait_in_step("notes", laptop, phone)
    return laptop, phone, path


@pytest.fixture
def linked(start, link):
    """Neither device gives a connection up for its silence alone."""
    patient = with_timers({"plait.daemon.connection._SILENT_S": NEVER_S})
    laptop = start("laptop", prefix=patient)
    return pair_through(link(laptop), laptop, start("phone", prefix=patient))


@pytest.fixture(scope="module", autouse=True)
def asleep():
    """A phone that is frozen while its link dies. It sleeps through the other tests."""
    with tempfile.TemporaryDirectory(prefix="plait-") as folder, ExitStack() as stack:
        laptop, phone = (Daemon(Path(folder, name), name) for name in ("laptop", "phone"))
        for daemon in laptop, phone:
            stack.callback(daemon.start().stop, signal.SIGKILL)
        path = stack.enter_context(closing(links.Link(laptop)))
        pair_through(path, laptop, phone)
        phone.process.send_signal(signal.SIGSTOP)
        path.stall()
        yield laptop, phone


def test_a_home_restored_from_an_old_copy_keeps_both_branches(start):
    laptop, phone = pair_up(start)
    phone.put("notes", "s", "old", 1)
    phone.stop()
    copy = shutil.copytree(phone.home, phone.home.with_name("copy"))
    put_all(restart(phone), {"forgotten": 1, "both": "first"})
    wait_in_step("notes", laptop, phone)
    assert warnings(phone) == warnings(laptop) == []
    laptop.call("sync.pause")
    phone.stop()
    shutil.rmtree(phone.home)
    copy.rename(phone.home)
    put_all(restart(phone), {"new": 1, "both": "second"})
    laptop.call("sync.resume")
    wait_in_step("notes", laptop, phone)
    assert contents(phone) == contents(laptop)
    assert contents(phone).keys() == {"old", "forgotten", "new", "both"}
    [conflict] = laptop.call("conflicts", db="notes")["conflicts"]
    assert {version["value"] for version in conflict["versions"]} == {"first", "second"}
    assert "restored from an old copy" in warnings(phone)[0]
    assert_sound(phone)


def test_a_clone_is_reported_and_both_keep_their_writes(start, new_daemon):
    laptop, phone = pair_up(start)
    phone.stop()
    clone = new_daemon("clone")
    shutil.copytree(phone.home, clone.home)
    for twin in restart(phone), clone.start():
        put_all(twin, {f"{twin.name}{index}": index for index in range(5)})
    wait_for(lambda: all(len(contents(each)) == 10 for each in (laptop, phone, clone)))
    [warning] = wait_for(lambda: warnings(laptop))
    assert f"({phone.id[:12]}) runs in two places" in warning
    assert "runs in two places" in laptop.log
    assert "cloned" in warnings(phone)[0] and "cloned" in warnings(clone)[0]
    assert_syncs(clone, phone, 1)


def test_a_restart_behind_a_dead_link_is_no_clone(linked):
    laptop, phone, path = linked
    wait_for(lambda: laptop.id in (phone.home / "peers.json").read_text())
    path.stall()
    phone.stop(signal.SIGKILL)
    assert_syncs(laptop, phone.start(), 1)
    wait_for(lambda: "disconnected from 'phone': it has stopped answering" in laptop.log)
    # Finding no clone leaves no trace. But the search is due 3 s after the new connection, so it
    # is over once a longer timer, started later in the same event loop, has run out.
    assert MockPeer(laptop).until_closed() == "the handshake took over 10 seconds"
    assert warnings(laptop) == warnings(phone) == []


def test_a_new_connection_replaces_a_stalled_one_without_waiting_for_its_timeout(linked):
    laptop, phone, path = linked
    path.cut_near_end()
    laptop.put("notes", "s", "k", 1)
    wait_for(lambda: phone.get("notes", "s", "k") == 1)
    wait_for(lambda: "disconnected from 'phone': a newer connection has replaced it" in laptop.log)
    assert_syncs(phone, laptop, 1)


def test_a_second_address_takes_over_from_a_link_that_is_silent_at_both_ends(linked):
    laptop, phone, path = linked
    path.stall()
    laptop.put("notes", "s", "k", 1)
    phone.call("peer.add", address=laptop.address)
    wait_for(lambda: phone.get("notes", "s", "k") == 1)
    wait_for(lambda: "disconnected from 'laptop': it has stopped answering" in phone.log)


def test_a_silent_static_peer_listed_first_delays_nobody(start):
    laptop, phone = pair_up(start)
    laptop.stop()
    phone.stop()
    laptop.start().put("notes", "s", "k", 1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        patient = with_timers({"plait.daemon.dialler.HANDSHAKE_S": NEVER_S})
        phone.start("--peer", address, "--peer", laptop.address, prefix=patient)
        silent.settimeout(60)
        with silent.accept()[0]:
            wait_for(lambda: phone.get("notes", "s", "k") == 1)
            [waiting] = [
                each for each in phone.call("status")["peers"] if each["address"] == address
            ]
            assert (waiting["connected"], waiting["last_error"]) == (False, None)


def clock_at(seconds, folder):
    """An environment in which Python's wall clock starts at that Unix time."""
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(
        "import time\n"
        f"real, shift = time.time, {seconds} - time.time()\n"
        "time.time = lambda: real() + shift\n"
        "time.time_ns = lambda: int(time.time() * 1e9)\n"
    )
    return os.environ | {"PYTHONPATH": str(folder)}


def test_clocks_at_1970_and_2099_change_nothing_but_the_times_shown(start, tmp_path):
    in_2099 = 4_071_000_000
    early, late = clock_at(0, tmp_path / "early"), clock_at(in_2099, tmp_path / "late")
    past, future = start("past", env=early), start("future", env=late)
    for inviter, guest in (past, future), (future, past):
        inviter.call("db.create", name=inviter.name)
        inviter.admit(guest, inviter.name)
    future.put("past", "s", "k", "first")
    wait_in_step("past", past, future)
    past.put("past", "s", "k", "second")
    wait_in_step("past", past, future)
    newest, oldest = future.call("history", db="past", store="s", key="k")["versions"]
    assert newest["time"] < 1_000_000 < in_2099 * 1000 < oldest["time"]
    assert future.get("past", "s", "k") == "second"

    # The clock falls back by 129 years under a watcher's cursor.
    with future.connect() as rpc:
        cursor = rpc.call("watch", db="past")["cursor"]
    future.stop()
    restart(future, env=early).put("past", "s", "later", 1)
    with future.connect() as rpc:
        rpc.call("watch", db="past", since=cursor)
        assert rpc.read()["params"]["key"] == "later"
    wait_in_step("past", past, future)


def test_a_silent_link_is_given_up_and_a_device_that_wakes_dials_again(asleep):
    laptop, phone = asleep
    laptop.put("notes", "s", "k", 1)
    wait_for(lambda: "disconnected from 'phone': it has stopped answering" in laptop.log, 60)
    assert not peer_of(laptop, phone.id)["connected"]
    phone.process.send_signal(signal.SIGCONT)
    wait_for(lambda: phone.get("notes", "s", "k") == 1)
    assert_syncs(phone, laptop, 1)
    assert warnings(laptop) == warnings(phone) == []
    assert "Traceback" not in laptop.log + phone.log
