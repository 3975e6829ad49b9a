"""The control socket as a transport: framing, order, watchers, limits and who may use it."""

import itertools
import json
import os
import socket
import stat
import subprocess
import sys
from contextlib import ExitStack

import pytest

from plait.daemon.control.app import MAX_SLOW_CALLS
from plait.daemon.control.server import MAX_APPS
from plait.daemon.control.watching import MAX_SUBSCRIPTIONS
from tests.daemon.scenes import Writer, assert_sound, assert_syncs, put_op
from tests.daemons import RpcError, wait_for

MIB = 2**20
# The whole daemon's writable memory, thread stacks included.
CAPPED = ("prlimit", f"--data={768 * MIB}")


@pytest.fixture
def daemon(start):
    running = start("laptop", prefix=CAPPED)
    running.call("db.create", name="notes")
    return running


@pytest.fixture
def peer_syncs(daemon, start):
    """Call it to see that a member, in a database of its own, still gets and gives writes."""
    peer, values = start("phone"), itertools.count()
    daemon.call("db.create", name="shared")
    daemon.admit(peer, "shared")

    def check():
        assert_syncs(daemon, peer, next(values), "shared")
        assert_syncs(peer, daemon, next(values), "shared")

    return check


def resident_bytes(daemon):
    with open(f"/proc/{daemon.process.pid}/statm") as statm:
        return int(statm.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def changes(rpc, count):
    return [rpc.read()["params"] for _ in range(count)]


def test_bad_lines_are_refused_and_the_connection_goes_on(daemon, peer_syncs):
    request = b'{"jsonrpc":"2.0","id":7,"method":%s}'
    cases = [
        (b"{oops", -32700, "invalid", None),
        (b"\xff\xfe", -32700, "invalid", None),
        (b"[]", -32600, "invalid", None),
        (b'{"id":7,"method":"status"}', -32600, "invalid", 7),
        (request % b'"nothing"', -32601, "not_found", 7),
        (request % b'"db.info","params":["notes"]', -32602, "invalid", 7),
        (request % b'"db.info","params":{"\\ud800":1}', -32602, "invalid", 7),
        (b"[" * 100_000, -32602, "invalid", None),
        (b"x" * (16 * MIB + 1), -32005, "too_large", None),
        (b"x" * (200 * MIB), -32005, "too_large", None),
    ]
    for line, code, kind, request_id in cases:
        daemon.rpc.socket.sendall(line + b"\n")
        answer = daemon.rpc.read()
        error = answer["error"]
        assert (error["code"], error["data"]["kind"], answer["id"]) == (code, kind, request_id)
        assert daemon.call("db.info", db="notes")["entries"] == 1
    peer_syncs()
    assert resident_bytes(daemon) < 180 * MIB


def test_a_value_nested_beyond_the_parser_is_refused_under_its_own_id(daemon):
    value = b"[" * 50_000 + b"]" * 50_000
    ops = b'[{"op":"put","store":"s","key":"k","value":%s}]' % value
    line = b'{"jsonrpc":"2.0","method":"commit","params":{"db":"notes","ops":%s},"id":9}\n' % ops
    daemon.rpc.socket.sendall(line)
    answer = daemon.rpc.read()
    assert answer["id"] == 9
    assert "100 levels" in answer["error"]["message"]


def test_brackets_inside_text_are_no_nesting(daemon):
    value = ["\\", '"[' * 1000, "\\\\", "{" * 1000, [[]] * 1000]
    daemon.put("notes", "s", "k", value)
    assert daemon.get("notes", "s", "k") == value


def test_requests_work_byte_by_byte_in_batches_and_without_ids(daemon):
    commit = {
        "jsonrpc": "2.0",
        "method": "commit",
        "params": {"db": "notes", "ops": [put_op("k", 1)]},
    }
    params = {"db": "notes", "store": "s", "key": "k"}
    get = {"jsonrpc": "2.0", "id": "g", "method": "get", "params": params}
    for byte in f"{json.dumps(commit)}\r\n\n{json.dumps([commit, get, 5])}\n".encode():
        daemon.rpc.socket.sendall(bytes([byte]))
    read, refused = daemon.rpc.read()
    assert (read["id"], read["result"]["value"], refused["error"]["code"]) == ("g", 1, -32600)
    assert daemon.call("db.info", db="notes")["entries"] == 3


def test_pipelined_commits_apply_in_order_and_fail_alone(daemon):
    increment = {"op": "increment", "store": "c", "key": "n", "value": 1}
    lines = [
        {"db": "notes", "ops": [put_op("k", index), increment, *[put_op("", 0)] * (index % 7 == 3)]}
        for index in range(200)
    ]
    daemon.rpc.socket.sendall(
        b"".join(
            json.dumps(
                {"jsonrpc": "2.0", "id": index, "method": "commit", "params": params}
            ).encode()
            + b"\n"
            for index, params in enumerate(lines)
        )
    )
    answers = [daemon.rpc.read() for _ in lines]
    assert [(a["id"], "error" in a) for a in answers] == [(i, i % 7 == 3) for i in range(200)]
    assert (daemon.get("notes", "s", "k"), daemon.get("notes", "c", "n")) == (198, 171)


def test_an_app_may_send_thousands_of_requests_before_it_reads(daemon):
    for _ in range(20_000):
        daemon.rpc.send("new_key")
    keys = [daemon.rpc.result()["key"] for _ in range(20_000)]
    assert keys == sorted(set(keys))


def test_a_slow_call_holds_up_no_other_and_outlives_a_half_close(daemon):
    daemon.rpc.send("sync.wait", db="notes", timeout=600)
    assert daemon.call("db.info", db="notes")["name"] == "notes"
    with daemon.connect() as rpc:
        rpc.send("db.verify", db="notes")
        rpc.socket.shutdown(socket.SHUT_WR)
        assert rpc.result()["ok"]
        assert rpc.lines.read() == b""


def test_apps_that_hang_up_leave_nothing_open(daemon):
    def open_sockets():
        with open("/proc/net/unix") as table:
            return sum(line.endswith(f"{daemon.home}/control.sock\n") for line in table)

    before = open_sockets()
    with daemon.connect() as rpc:
        rpc.call("watch", db="notes")
        rpc.send("sync.wait", db="notes", timeout=600)
        rpc.call("db.info", db="notes")
        assert open_sockets() == before + 1
    wait_for(lambda: open_sockets() == before)


def test_a_watch_filters_and_resumes_across_a_restart(daemon):
    daemon.call(
        "commit",
        db="notes",
        ops=[put_op("a1", 1), put_op("a2", 1), put_op("b", 1), put_op("a", 1, "t")],
    )
    daemon.call("commit", db="notes", ops=[{"op": "delete", "store": "s", "key": "a2"}])
    with daemon.connect() as rpc:
        started = rpc.call("watch", db="notes", store="s", prefix="a", since=0)
        (present,) = changes(rpc, 1)
        entry = daemon.put("notes", "s", "a3", None)
        (live,) = changes(rpc, 1)
        assert (started["cursor"], present["key"], present["value"]) == (0, "a1", 1)
        assert (live["key"], live["value"], live["entry"]) == ("a3", None, entry)
        assert present["cursor"] <= started["latest"] < live["cursor"] < 2**53
        rpc.call("unwatch", subscription=started["subscription"])
        daemon.call("commit", db="notes", ops=[{"op": "delete", "store": "s", "key": "a1"}])
        rpc.call("status")
        assert rpc.notifications == []
    daemon.stop()
    daemon.start().put("notes", "s", "a4", 4)
    daemon.call("watch", db="notes", store="s", prefix="a", since=live["cursor"])
    missed = [(c["key"], c.get("value"), c.get("deleted")) for c in changes(daemon.rpc, 2)]
    assert missed == [("a1", None, True), ("a4", 4, None)]


def test_a_watch_is_told_when_its_database_is_left(daemon):
    with daemon.connect() as rpc:
        rpc.call("watch", db="notes")
        daemon.call("db.leave", db="notes")
        ended = rpc.read()
    assert (ended["method"], ended["params"]["kind"]) == ("watch.ended", "not_found")


def test_a_stalled_reader_slows_nobody_costs_no_memory_and_misses_no_final_value(
    daemon, peer_syncs
):
    with daemon.connect() as stalled, daemon.connect() as greedy:
        for _ in range(20):
            stalled.call("watch", db="notes")
        daemon.put("notes", "big", "k", "x" * MIB)
        params = {"db": "notes", "store": "big", "key": "k"}
        get = json.dumps({"jsonrpc": "2.0", "id": 1, "method": "get", "params": params})
        greedy.socket.sendall(f"{get}\n".encode() * 400)
        before = resident_bytes(daemon)
        # Queued for each subscription, these would take 600 MB.
        for index in range(300):
            daemon.put("notes", "s", f"k{index % 3}", [index, "x" * 100_000])
        peer_syncs()
        assert resident_bytes(daemon) - before < 80 * MIB
        final = {
            (subscription, f"k{key}"): 297 + key
            for subscription in range(1, 21)
            for key in range(3)
        }
        seen, count = {}, 0
        while seen != final:
            (change,) = changes(stalled, 1)
            count += 1
            if change["store"] == "s":
                seen[change["subscription"], change["key"]] = change["value"][0]
        assert count < 300


def test_limits_on_subscriptions_slow_calls_and_connections(daemon, peer_syncs):
    with ExitStack() as stack:
        rpc = stack.enter_context(daemon.connect())
        for _ in range(MAX_SUBSCRIPTIONS):
            rpc.call("watch", db="notes")
        with pytest.raises(RpcError, match=f"{MAX_SUBSCRIPTIONS} subscriptions"):
            rpc.call("watch", db="notes")
        for _ in range(MAX_SLOW_CALLS):
            rpc.send("sync.wait", db="notes", timeout=600)
        with pytest.raises(RpcError, match="slow calls"):
            rpc.call("sync.wait", db="notes")
        for _ in range(MAX_APPS - 2):
            stack.enter_context(daemon.connect()).call("watch", db="notes", store="other")
        with daemon.connect() as extra, pytest.raises(RpcError, match="connections") as refusal:
            extra.result()
        assert refusal.value.kind == "too_large"
        peer_syncs()
        assert daemon.stop() == 0


def test_only_the_owner_may_use_the_socket(daemon):
    path = daemon.home / "control.sock"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert stat.S_IMODE((daemon.home / "device.key").stat().st_mode) == 0o600
    if os.geteuid() != 0:
        assert not os.environ.get("CI"), "CI must be able to act as another user"
        pytest.skip("only root can connect as another user")
    # With the modes opened by mistake, the daemon's own check of the caller is what remains.
    for each in path, daemon.home, daemon.home.parent:
        each.chmod(0o777)
    script = (
        "import os, socket, sys; client = socket.socket(socket.AF_UNIX); os.setuid(65534);"
        "client.connect(sys.argv[1]); print(client.recv(4096).decode())"
    )
    said = subprocess.run([sys.executable, "-c", script, path], capture_output=True, check=True)
    assert json.loads(said.stdout)["error"]["data"]["kind"] == "forbidden"


def test_an_app_may_pipeline_commits_on_the_connection_that_it_watches(daemon):
    daemon.call("watch", db="notes")
    for index in range(5000):
        daemon.rpc.send("commit", db="notes", ops=[put_op(f"k{index}", index)])
    assert len({daemon.rpc.result()["entry"] for _ in range(5000)}) == 5000
    seen = daemon.rpc.notifications
    seen += [daemon.rpc.read() for _ in range(5000 - len(seen))]
    assert [each["params"]["value"] for each in seen] == list(range(5000))


def test_a_half_closed_connection_ends_once_it_watches_nothing(daemon):
    daemon.call("unwatch", subscription=daemon.call("watch", db="notes")["subscription"])
    daemon.rpc.socket.shutdown(socket.SHUT_WR)
    assert daemon.rpc.lines.read() == b""


def test_a_cursor_from_before_leaving_misses_nothing_after_joining_again(daemon):
    daemon.call("commit", db="notes", ops=[put_op(f"k{index}", 1) for index in range(50)])
    entries = daemon.call("entry.export", db="notes")["entries"]
    daemon.call("db.leave", db="notes")
    daemon.call("entry.add", entries=entries[:1])
    daemon.call("commit", db="notes", ops=[put_op(f"old{index}", 1) for index in range(20)])
    with daemon.connect() as rpc:
        cursor = rpc.call("watch", db="notes")["cursor"]
    daemon.call("db.leave", db="notes")
    daemon.call("entry.add", entries=entries)
    daemon.call("watch", db="notes", since=cursor)
    daemon.put("notes", "s", "last", 1)
    keys = [each["params"]["key"] for each in daemon.rpc.notifications]
    while "last" not in keys:
        keys += [change["key"] for change in changes(daemon.rpc, 1)]
    assert len(keys) == 51


def test_what_outgrows_a_line_is_said_to_and_loses_no_other_answer(daemon):
    root = daemon.call("db.info", db="notes")["id"]
    for key, letter in itertools.product("abc", "xy"):
        daemon.call("commit", db="notes", ops=[put_op(key, letter * 3 * MIB)], parents=[root])
    assert len(daemon.call("history", db="notes", store="s", key="a")["versions"]) == 2
    listed = daemon.call("conflicts", db="notes")
    assert ([each["key"] for each in listed["conflicts"]], listed["more"]) == (["a", "b"], True)

    def request(method, **params):
        return {"jsonrpc": "2.0", "id": method, "method": method, "params": params}

    commit = request("commit", db="notes", ops=[put_op("k", 1)])
    batch = [commit, *[request("get", db="notes", store="s", key="a")] * 5, commit]
    daemon.rpc.socket.sendall(json.dumps(batch).encode() + b"\n")
    assert ["result" in answer for answer in daemon.rpc.read()] == [True] * 5 + [False] * 2

    with daemon.connect() as rpc:
        rpc.call("watch", db="notes")
        merge = {"op": "merge", "store": "d", "key": "k"}
        for field in "ab":
            daemon.call("commit", db="notes", ops=[merge | {"value": {field: "\0" * (2 * MIB)}}])
        while "value" in (change := changes(rpc, 1)[0]):
            pass
    assert (change["key"], change["too_large"]) == ("k", True)


def test_verify_ends_while_an_app_goes_on_writing(daemon):
    writer = Writer(daemon, "k", pipelined=50, limit=10**6)
    wait_for(lambda: writer.answered)
    assert_sound(daemon)
    assert writer.is_alive()
    daemon.stop()
    writer.finish()
