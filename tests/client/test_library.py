from collections.abc import MutableMapping

import pytest

import plait.client
from plait.client import (
    ConflictError,
    ForbiddenError,
    InvalidError,
    NotFoundError,
    Store,
    TimeoutError,
    connect,
    errors,
)
from plait.protocol.control import ERROR_CODES
from tests.daemons import wait_for


def test_every_public_name_loads():
    assert all(getattr(plait.client, name).__name__ == name for name in plait.client.__all__)
    assert not hasattr(plait.client, "Caller")


def test_each_kind_of_error_has_a_class_of_its_own():
    classes = {kind: type(errors.error_of_kind(kind, "why")) for kind in ERROR_CODES}
    assert {kind: each.kind for kind, each in classes.items()} == {kind: kind for kind in classes}
    assert errors.error_of_kind("new", "why").kind == "new"


def test_kv_is_a_mutable_mapping(notes):
    prefs = notes.kv("prefs")
    assert isinstance(prefs, MutableMapping)
    assert (not prefs, len(prefs), prefs.get("theme", "light")) == (True, 0, "light")
    prefs["theme"] = "dark"
    prefs["none"] = None
    assert prefs.setdefault("size", 14) == 14
    assert prefs == {"none": None, "size": 14, "theme": "dark"}
    assert "none" in prefs
    assert prefs.get("none", "default") is None
    assert prefs.pop("size") == 14
    with pytest.raises(KeyError):
        del prefs["size"]
    with pytest.raises(NotFoundError):
        prefs["size"]
    before = notes.info().entries
    prefs.update({"a": 1}, b=2)
    prefs.clear()
    assert notes.info().entries == before + 2
    assert dict(prefs) == {}
    assert list(prefs.deleted_keys()) == ["a", "b", "none", "size", "theme"]


def test_a_scan_crosses_pages(notes):
    with notes.transaction() as tx:
        for number in range(2500):
            tx.table("rows").put(f"{number:04}", {"last": number == 2499})
    assert list(notes.table("rows")) == [f"{number:04}" for number in range(2500)]
    assert dict(notes.table("rows").scan(where={"last": True})) == {"2499": {"last": True}}


def test_each_type_of_store(notes):
    people = notes.doc("people")
    people.put("ada", {"address": {"city": "London", "zip": "W1"}})
    people.merge("ada", {"born": 1815})
    people.delete("ada", path=["address", "zip"])
    people.put("ada", "Paris", path=["address", "city"])
    assert people["ada"] == {"address": {"city": "Paris"}, "born": 1815}
    assert people.get("ada", path=["address", "city"]) == "Paris"

    keys = [notes.table("tasks").insert({"n": number}) for number in range(3)]
    assert list(notes.table("tasks").scan()) == [(key, {"n": n}) for n, key in enumerate(keys)]

    stats = notes.counter("stats")
    stats.increment("edits")
    stats.increment("edits", -5)
    assert (stats.value("edits"), stats.value("views")) == (-4, 0)

    tags = notes.set("tags")
    for tag in "cab":
        tags.add("ada", tag)
    tags.remove("ada", "b")
    assert (tags.members("ada"), tags.members("bob")) == (["a", "c"], [])
    assert notes.store("tags")["ada"] == ["a", "c"]


def test_a_mistake_does_not_read_as_an_empty_store(client, notes):
    notes.doc("people").put("ada", {})
    with pytest.raises(InvalidError, match="doc, not kv"):
        notes.kv("people").get("ada")
    with pytest.raises(NotFoundError):
        notes.at("0" * 64).doc("people").get("ada")
    with pytest.raises(NotFoundError):
        client.database("no-such-database")
    notes.leave()
    with pytest.raises(NotFoundError):
        notes.doc("people").get("ada")
    with pytest.raises(NotFoundError):
        list(notes.doc("people"))


def test_a_transaction_reads_its_own_writes_and_is_one_entry(notes):
    notes.kv("prefs").update(old=1, kept=2)
    notes.counter("stats").increment("edits", 10)
    with notes.transaction(note="tidy") as tx:
        value = {"a": 1}
        tx.kv("prefs")["new"] = value
        value["a"] = "changed afterwards"
        del tx.kv("prefs")["old"]
        tx.counter("stats").increment("edits")
        tx.doc("people").merge("ada", {"city": "London"})
        row = tx.table("tasks").insert({"title": "milk"})
        assert dict(tx.kv("prefs")) == {"kept": 2, "new": {"a": 1}}
        assert tx.counter("stats").value("edits") == 11
        assert tx.doc("people")["ada"] == {"city": "London"}
        assert tx.doc("people").get("bob") is None
        assert tx.table("tasks")[row] == {"title": "milk"}
        assert "new" not in notes.kv("prefs")
    last = next(notes.log(reverse=True))
    assert (last.id, last.note) == (tx.entry, "tidy")
    assert last.stores == ["people", "prefs", "stats", "tasks"]
    assert notes.table("tasks")[row] == {"title": "milk"}


def test_a_transaction_that_fails_or_is_empty_leaves_nothing(notes):
    with pytest.raises(ZeroDivisionError), notes.transaction() as tx:
        tx.kv("prefs")["theme"] = "dark"
        raise ZeroDivisionError
    with notes.transaction() as empty:
        empty.kv("prefs").get("theme")
    assert (tx.entry, empty.entry, notes.info().entries) == (None, None, 1)


def test_a_write_that_no_commit_would_follow_is_refused(notes):
    with pytest.raises(InvalidError, match="not begun"):
        notes.transaction().kv("prefs")["theme"] = "dark"
    with notes.transaction() as tx:
        prefs = tx.kv("prefs")
    with pytest.raises(InvalidError, match="over"):
        prefs["theme"] = "dark"
    with pytest.raises(InvalidError, match="snapshot"):
        notes.at(notes.info().tips).kv("prefs")["theme"] = "dark"


def test_expect_is_compare_and_set(notes):
    def write(version, value):
        with notes.transaction(expect=[("prefs", "theme", version)]) as tx:
            tx.kv("prefs")["theme"] = value

    write(None, "dark")
    seen = notes.kv("prefs").read("theme").version
    write(seen, "light")
    for stale in (None, seen):
        with pytest.raises(ConflictError):
            write(stale, "lost")
    assert notes.kv("prefs")["theme"] == "light"


def test_parents_history_conflicts_and_keep(notes, laptop):
    first = notes.kv("prefs").put("theme", "plain")
    second = notes.kv("prefs").put("theme", "dark")
    third = notes.kv("prefs").put("size", 1)
    with notes.transaction(parents=first) as tx:
        assert tx.kv("prefs") == {"theme": "plain"}
        tx.kv("prefs").delete("theme")
    assert sorted(notes.info().tips) == sorted([third, tx.entry])
    assert notes.at(second).kv("prefs") == {"theme": "dark"}
    (conflict,) = notes.conflicts()
    assert {(each.entry, each.value, each.deleted) for each in conflict.versions} == {
        (second, "dark", False),
        (tx.entry, None, True),
    }
    kept = notes.keep("prefs", "theme", second)
    assert (notes.conflicts(), notes.kv("prefs")["theme"]) == ([], "dark")
    history = list(notes.history("prefs", "theme"))
    assert (history[0].entry, history[-1].entry, len(history)) == (kept, first, 4)
    assert {each.identity for each in history} == {laptop.id}
    steps = []
    assert notes.verify(on_progress=lambda done, total: steps.append((done, total))) == []
    assert steps and all(done <= total for done, total in steps)


def test_pairing_roles_and_void_entries(notes, phone):
    notes.kv("prefs")["theme"] = "dark"
    with pytest.raises(TimeoutError):
        notes.wait_for_sync(0.05)
    notes.rename(f"{notes.name}-shared")
    with connect(phone.home) as other:
        theirs = other.join(notes.invite("read").ticket)
        assert (theirs.name, theirs.kv("prefs")["theme"]) == (notes.name, "dark")
        with pytest.raises(ForbiddenError):
            theirs.kv("prefs")["theme"] = "light"
        notes.grant("phone", "write")
        wait_for(lambda: theirs.info().role == "write")
        entry = theirs.kv("prefs").put("theme", "light")
        assert theirs.wait_for_sync() == [entry]
    notes.revoke("phone", since=entry)
    assert {each.name: each.role for each in notes.members()}["phone"] == "revoked"
    assert [each.id for each in notes.log(void=True)] == [entry]
    assert notes.kv("prefs")["theme"] == "dark"
    notes.redo(entry)
    assert notes.kv("prefs")["theme"] == "light"


def test_pause_sync_holds_back_one_database_until_resume_sync(client, notes, laptop, phone, db):
    other = client.database(client.create(f"{db}-other").id)
    for each in notes, other:
        laptop.admit(phone, each.name)
    notes.pause_sync()
    for each in notes, other:
        each.kv("prefs")["theme"] = "dark"
    other.wait_for_sync()
    assert [phone.get(each.name, "prefs", "theme") for each in (notes, other)] == [None, "dark"]
    with pytest.raises(TimeoutError, match="paused here"):
        notes.wait_for_sync(0)
    notes.resume_sync()
    notes.wait_for_sync()
    assert phone.get(db, "prefs", "theme") == "dark"


def test_a_handle_follows_its_database_through_a_rename(client, notes, db):
    notes.rename(f"{db}-renamed")
    client.create(db)
    notes.kv("prefs")["theme"] = "dark"
    assert client.database(f"{db}-renamed").kv("prefs") == {"theme": "dark"}
    assert client.database(db).kv("prefs") == {}


PLUGIN = """
import json
from plait.core.crdts.interface import Crdt

class Max(Crdt):
    name = "max"
    def empty(self): return {}
    def merge(self, state, delta):
        return state | {key: max(n, state.get(key, n)) for key, n in delta.items()}
    def encode(self, value): return json.dumps(value, sort_keys=True).encode()
    def decode(self, data): return json.loads(data)
    def delta(self, state, op): return {op.key: op.value}
    def view(self, state): return state
"""


class Best(Store):
    type = "max"

    def offer(self, key, score):
        return self.apply("offer", key, score)


def test_a_plug_in_has_a_typed_handle_and_the_generic_command(start, plait, tmp_path):
    (tmp_path / "best.py").write_text(PLUGIN)
    (package := tmp_path / "best-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: best\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[plait.crdts]\nmax = best:Max\n")
    daemon = start("console", env={"PYTHONPATH": str(tmp_path)})
    with connect(daemon.home) as client:
        game = client.database(client.create("game").id)
        game.open(Best, "scores").offer("ada", 7)
        with game.transaction() as tx:
            tx.open(Best, "scores").offer("ada", 3)
            tx.open(Best, "scores").offer("bob", 5)
            assert dict(tx.open(Best, "scores").scan()) == {"ada": 7, "bob": 5}
        plait("op", "game", "scores", "bob", "offer", "9", "--json-value", on=daemon)
        assert dict(game.open(Best, "scores").scan()) == {"ada": 7, "bob": 9}
