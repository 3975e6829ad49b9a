import os
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest

from plait.client import NotFoundError, connect


def test_a_watch_begins_when_it_is_called(notes):
    notes.kv("prefs")["past"] = 0
    with notes.watch("prefs", prefix="p") as changes:
        notes.kv("other")["p"] = notes.kv("prefs")["other"] = 1
        entry = notes.kv("prefs").put("present", None)
        change = next(changes)
        assert (change.store, change.key, change.entry) == ("prefs", "present", entry)
        assert (change.value, change.deleted, change.cursor) == (None, False, changes.cursor)
        del notes.kv("prefs")["past"]
        assert next(changes).deleted
        assert changes.poll(0) is None
    assert list(changes) == []


def test_a_saved_cursor_resumes_even_inside_one_commit(notes):
    notes.kv("prefs").update(a=1, b=2, c=3)
    with notes.watch("prefs", since=0) as first:
        seen = [next(first).key]
    with notes.watch("prefs", since=first.cursor) as second:
        seen += [next(second).key, next(second).key]
    assert sorted(seen) == ["a", "b", "c"]


def test_a_cursor_that_the_daemon_never_gave_starts_again_from_the_whole_state(notes):
    notes.kv("prefs")["theme"] = "dark"
    with notes.watch("prefs", since=2**53) as changes:
        assert changes.cursor == 0
        assert changes.poll(float("inf")).value == "dark"


def test_a_watch_misses_and_repeats_nothing_across_restarts(start):
    daemon = start("laptop")
    with connect(daemon.home) as client, ThreadPoolExecutor() as threads:
        notes = client.database(client.create("notes").id)
        with notes.watch("s") as changes:
            daemon.stop(signal.SIGKILL)
            assert changes.poll(0.05) is None
            daemon.start()
            notes.kv("s")["missed"] = 1
            assert next(changes).key == "missed"
            waiting = threads.submit(next, changes)
            daemon.stop()
            daemon.start()
            notes.kv("s")["later"] = 2
            assert waiting.result(30).key == "later"


def test_a_watch_holds_little_of_what_it_has_not_returned(notes):
    with notes.watch("s") as changes:
        for batch in range(8):
            notes.kv("s").update({f"{batch}-{key}": "x" * 10_000 for key in range(100)})
        tracemalloc.start()
        try:
            keys = {next(changes).key for _ in range(800)}
            peak_bytes = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert len(keys) == 800
    assert peak_bytes < 1_000_000


def test_leaving_the_database_ends_a_watch_with_an_error(notes):
    changes = notes.watch()
    notes.leave()
    with pytest.raises(NotFoundError):
        next(changes)


def test_a_dropped_watch_closes_its_socket(notes):
    notes.kv("s")["key"] = 1
    before = len(os.listdir("/dev/fd"))
    for _ in range(20):
        next(notes.watch(since=0))
    assert len(os.listdir("/dev/fd")) <= before
