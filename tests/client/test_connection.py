import json
import os
import socket
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from plait.client import (
    ConnectionLostError,
    InvalidError,
    NotFoundError,
    NotRunningError,
    TimeoutError,
    connect,
)


def put(db, key, value):
    return "commit", {"db": db, "ops": [{"op": "put", "store": "s", "key": key, "value": value}]}


@pytest.fixture
def stand_in():
    """A socket that plays a daemon's part, for what a healthy daemon never does."""
    with tempfile.TemporaryDirectory() as home, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{home}/control.sock")
        listener.listen()
        listener.settimeout(30)
        yield home, listener


def test_no_daemon_is_an_error_with_a_remedy(tmp_path):
    with pytest.raises(NotRunningError, match=f"no socket in {tmp_path}(.|\n)*plaitd"):
        connect(tmp_path)


def test_the_next_call_after_a_restart_reconnects(start):
    daemon = start("laptop")
    with connect(daemon.home) as client:
        prefs = client.database(client.create("notes").id).kv("prefs")
        daemon.stop()
        daemon.start()
        prefs["theme"] = "dark"
        daemon.stop()
        with pytest.raises(NotRunningError):
            prefs["theme"] = "light"
        daemon.start()
        assert prefs["theme"] == "dark"


def test_a_commit_whose_answer_is_lost_is_not_sent_again(stand_in):
    home, listener = stand_in
    with connect(home) as client, ThreadPoolExecutor() as threads:
        commit = threads.submit(client.call, "commit", db="notes", ops=[])
        with listener.accept()[0] as link:
            assert b'"commit"' in link.recv(4096)
        with pytest.raises(ConnectionLostError, match="may or may not"):
            commit.result()
    listener.setblocking(False)
    with pytest.raises(BlockingIOError):
        listener.accept()


def test_a_silent_daemon_times_out_and_its_late_answer_reaches_no_other_call(stand_in):
    home, listener = stand_in
    with connect(home, timeout=0.05) as client:
        with pytest.raises(TimeoutError):
            client.call("status")
        with listener.accept()[0] as link:
            assert link.makefile("rb").read().count(b"\n") == 1


def test_answers_out_of_order_and_in_pieces_are_matched_to_their_calls(stand_in):
    home, listener = stand_in
    with connect(home) as client, ThreadPoolExecutor() as threads:
        results = threads.submit(client.pipeline, [("join", {}), ("status", {})])
        with listener.accept()[0] as link, link.makefile("rb") as lines:
            for request in [json.loads(lines.readline()) for _ in range(2)][::-1]:
                answer = {"id": request["id"], "result": {"of": request["method"]}}
                for byte in json.dumps(answer).encode() + b"\n":
                    link.send(bytes([byte]))
            assert results.result() == [{"of": "join"}, {"of": "status"}]


def test_a_pipeline_keeps_order_though_both_directions_are_full(client, db):
    filler = "x" * 100_000
    read = ("get", {"db": db, "store": "s", "key": "k"})
    calls = (call for number in range(60) for call in (put(db, "k", [number, filler]), read))
    assert [result["value"][0] for result in client.pipeline(calls)[1::2]] == list(range(60))


def test_a_pipeline_stops_at_its_first_failure(client, db):
    calls = [put(db, "a", 1), put("no-such-database", "b", 2), put(db, "c", 3)]
    seen = []
    with pytest.raises(NotFoundError):
        client.pipeline(calls, window=1, on_result=seen.append)
    with pytest.raises(InvalidError, match="NaN"):
        client.pipeline([put(db, "d", 4), put(db, "e", float("nan")), put(db, "f", 6)])
    assert (len(seen), list(client.database(db).kv("s"))) == (1, ["a", "d"])


def test_threads_share_a_client(notes):
    with ThreadPoolExecutor(8) as threads:
        entries = set(threads.map(lambda _: notes.counter("n").increment("n"), range(80)))
    assert len(entries) == notes.counter("n").value("n") == 80


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_leaves_its_parents_subscription_alone(client, notes):
    changes = notes.watch()
    if not (child := os.fork()):
        try:
            notes.kv("prefs")["from"] = "child"
            client.close()
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert changes.poll(30).value == notes.kv("prefs")["from"] == "child"


def test_closing_the_client_ends_its_watches_and_refuses_calls(client, notes):
    changes = notes.watch()
    reader = threading.Thread(target=list, args=[changes], daemon=True)
    reader.start()
    client.close()
    reader.join(30)
    assert not reader.is_alive()
    with pytest.raises(InvalidError, match="closed"):
        client.status()
