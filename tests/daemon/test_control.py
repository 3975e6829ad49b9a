"""The control socket's data methods, against one real daemon."""

import base64
import itertools
import json
import tempfile
from pathlib import Path

import msgspec
import pytest

from plait.daemon.control import app  # noqa: F401  (registers the handlers)
from plait.daemon.control.context import HANDLERS
from plait.protocol.control.methods import METHODS
from tests.daemons import Daemon, RpcError

VECTORS = json.loads((Path(__file__).parents[1] / "core" / "entry-vectors.json").read_text())
_names = (f"db{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def daemon():
    with tempfile.TemporaryDirectory(prefix="plait-") as folder:
        running = Daemon(Path(folder) / "home", "laptop").start()
        yield running
        assert running.stop() == 0
        assert "Traceback" not in running.log


class Db:
    """Calls methods on one database, and holds each result to its published shape."""

    def __init__(self, daemon, name):
        self.daemon, self.name = daemon, name

    def __call__(self, method, **params):
        result = self.daemon.call(method, db=self.name, **params)
        msgspec.convert(result, METHODS[method].result)
        return result

    def commit(self, *ops, **options):
        return self("commit", ops=list(ops), **options)["entry"]

    def value(self, store, key, **options):
        return self("get", store=store, key=key, **options)["value"]

    def refusal(self, method, **params):
        with pytest.raises(RpcError) as caught:
            self(method, **params)
        return caught.value.kind, str(caught.value)


@pytest.fixture
def db(daemon):
    name = next(_names)
    daemon.call("db.create", name=name)
    return Db(daemon, name)


def op(name, store, key=None, *value, **more):
    fields = {"op": name, "store": store, **more}
    return (
        fields | ({"key": key} if key is not None else {}) | ({"value": value[0]} if value else {})
    )


def nested(depth):
    value = 0
    for _ in range(depth):
        value = [value]
    return value


def test_every_method_has_a_handler_and_is_discovered(daemon):
    assert HANDLERS.keys() == METHODS.keys()
    document = daemon.call("rpc.discover")
    described = {method["name"]: method for method in document["methods"]}
    assert described.keys() == METHODS.keys()
    required = [param["name"] for param in described["get"]["params"] if param["required"]]
    assert sorted(required) == ["db", "key", "store"]
    for reference in set(json.dumps(document).split('"#/components/schemas/')[1:]):
        assert reference.partition('"')[0] in document["components"]["schemas"]


def test_values_come_back_exactly(db):
    values = {
        "null": None,
        "empty": {},
        "big": -(10**200),
        "edge": 2**64,
        "float": 1.0,
        "int": 1,
        "zero": -0.0,
        "tiny": 5e-324,
        "a\0b": {"": [True, "\0"]},
        "a": "prefix",
        "a/b": "slash",
        "🧶": nested(100),
        "k" * 4096: 1,
    }
    for store, kind in ("s", "kv"), ("d", "doc"):
        db.commit(*(op("put", store, key, value, type=kind) for key, value in values.items()))
        items = db("scan", store=store)["items"]
        assert [item["key"] for item in items] == sorted(values, key=str.encode)
        assert json.dumps([item["value"] for item in items]) == json.dumps(
            [values[item["key"]] for item in items]
        )


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (op("put", "s", "k", float("nan")), "NaN"),
        (op("put", "s", "k", [float("inf")]), "infinity"),
        (op("put", "s", "k", "\ud800"), "lone surrogate"),
        (op("put", "s", "k", {"\udfff": 1}), "lone surrogate"),
        (op("put", "s", "\ud800", 1), "lone surrogate"),
        (op("put", "\ud800", "k", 1), "lone surrogate"),
        (op("put", "s", "k", nested(101)), "100 levels"),
        (op("put", "d", "k", nested(99), path=["a", "b"]), "100 levels"),
        (op("put", "s", "k" * 4097, 1), "4096"),
        (op("put", "s", "", 1), "empty"),
        (op("put", "s", "k"), "`value` is missing"),
        (op("put", "_settings", "name", "x"), "reserved"),
        (op("put", "s", "k", 1, type="doc"), "'kv' store"),
        (op("merge", "s", "k", {}), "takes only put, delete"),
        (op("increment", "c", "k", 1.5), "only integers"),
        (op("shout", "new", "k", 1), "no such op"),
        (op("put", "new", "k", 1, type="absent"), "plug-in"),
        (op("put", "s", "k", 1, colour="red"), "unknown field `colour`"),
    ],
)
def test_a_bad_op_is_named_and_its_commit_leaves_nothing(db, bad, cause):
    kind, message = db.refusal("commit", ops=[op("put", "s", "good", 1), bad])
    assert kind == "invalid"
    assert cause in message
    assert db("db.info")["entries"] == 1


def test_an_entry_over_the_limit_is_too_large(db):
    assert db.refusal("commit", ops=[op("put", "s", "k", "x" * 4 * 2**20)])[0] == "too_large"
    db.commit(op("put", "s", "k", "x" * (4 * 2**20 - 1000)))
    assert len(db.value("s", "k")) == 4 * 2**20 - 1000


def test_one_commit_writes_every_type(db):
    result = db(
        "commit",
        ops=[
            op("merge", "people", "ada", {"born": 1815, "home": {"city": "London", "zip": "W1"}}),
            op("delete", "people", "ada", path=["home", "zip"]),
            op("insert", "rows", None, {"done": True}),
            op("insert", "rows", None, {"done": 1}),
            op("increment", "stats", "edits", 2),
            op("increment", "stats", "edits", -5),
            *(op("add", "tags", "ada", member) for member in ("b", 10, "a", 9)),
            op("remove", "tags", "ada", "b"),
        ],
        note="all at once",
    )
    assert db.value("people", "ada") == {"born": 1815, "home": {"city": "London"}}
    assert db.value("people", "ada", path=["home", "city"]) == "London"
    assert result["keys"] == sorted(set(result["keys"]))
    assert db("scan", store="rows", where={"done": True})["items"] == [
        {"key": result["keys"][0], "value": {"done": True}}
    ]
    assert (db.value("stats", "edits"), db.value("tags", "ada")) == (-3, [9, 10, "a"])
    last = db("log")["entries"][-1]
    assert (last["stores"], last["note"]) == (["people", "rows", "stats", "tags"], "all at once")
    types = [store["type"] for store in db("db.info")["stores"]]
    assert types == ["doc", "table", "counter", "set"]


def test_scans_page_and_show_tombstones_on_request(db):
    db.commit(
        *(op("put", "s", key, key) for key in ("a", "a\0", "ab", "b")), op("delete", "s", "aa")
    )
    first = db("scan", store="s", prefix="a", limit=2)
    assert ([item["key"] for item in first["items"]], first["next"]) == (["a", "a\0"], "a\0")
    assert db("scan", store="s", prefix="a", limit=2, after="a\0", deleted=True) == {
        "items": [{"key": "aa", "deleted": True}, {"key": "ab", "value": "ab"}],
        "next": None,
    }
    assert db.refusal("get", store="s", key="aa")[0] == "not_found"
    assert db.refusal("scan", store="absent")[0] == "not_found"


def test_large_values_are_paged_under_the_line_limit(db):
    for key in "abcdef":
        db.commit(op("put", "s", key, "\0" * 1_500_000))
    keys, page = [], {"next": ""}
    while page["next"] is not None:
        page = db("scan", store="s", after=page["next"])
        keys += [item["key"] for item in page["items"]]
    assert keys == list("abcdef")


def test_expect_is_compare_and_set(db):
    absent = [{"store": "s", "key": "k", "version": None}]
    db.commit(op("put", "s", "k", 1), expect=absent)
    assert db.refusal("commit", ops=[op("put", "s", "k", 2)], expect=absent)[0] == "conflict"
    seen = [{"store": "s", "key": "k", "version": db("get", store="s", key="k")["version"]}]
    db.commit(op("put", "s", "k", 1), expect=seen)
    assert db.refusal("commit", ops=[op("put", "s", "k", 3)], expect=seen)[0] == "conflict"


def test_reads_see_pending_ops_and_the_past(db):
    old = db.commit(op("put", "s", "a", 1), op("put", "s", "b", 1))
    db.commit(op("put", "s", "a", 2), op("put", "s", "c", 2))
    assert db.value("s", "a", at=[old]) == 1
    pending = [op("delete", "s", "b"), op("put", "s", "z", 3)]
    assert db("scan", store="s", at=[old], ops=pending)["items"] == [
        {"key": "a", "value": 1},
        {"key": "z", "value": 3},
    ]
    assert db("db.info")["entries"] == 3


def test_branches_conflict_until_one_side_is_kept(db):
    base = db.commit(op("merge", "d", "k", {"city": "Paris"}))
    left = db.commit(op("merge", "d", "k", {"city": "Rome", "left": 1}), parents=[base])
    right = db.commit(op("merge", "d", "k", {"city": "Oslo", "right": 1}), parents=[base])
    assert db("merge_base", entries=[left, right], store="d") == {"entry": base}
    (conflict,) = db("conflicts")["conflicts"]
    winner, loser = conflict["versions"]
    assert (conflict["path"], winner["value"]) == (["city"], db.value("d", "k")["city"])
    db("keep", store="d", key="k", entry=loser["entry"])
    assert db.value("d", "k") == {"city": loser["value"], "left": 1, "right": 1}
    assert db("conflicts")["conflicts"] == []
    newest = db("history", store="d", key="k", limit=3)
    assert [version["entry"] for version in newest["versions"][1:]] == [
        winner["entry"],
        loser["entry"],
    ]
    oldest = db("history", store="d", key="k", after=newest["next"])
    assert [version["value"] for version in oldest["versions"]] == [{"city": "Paris"}]
    assert db("db.verify") == {"ok": True, "problems": []}


def test_the_log_pages_in_entry_order_both_ways(db):
    root = db("db.info")["id"]
    for value in range(7):
        db.commit(op("put", "s", "k", value), parents=[root])
    whole = db("log")["entries"]
    assert whole == sorted(whole, key=lambda entry: (entry["clock"], entry["id"]))
    for reverse in False, True:
        page = db("log", limit=3, reverse=reverse)
        paged = page["entries"]
        while page["next"]:
            page = db("log", limit=3, reverse=reverse, after=page["next"])
            paged += page["entries"]
        assert paged == (whole[::-1] if reverse else whole)


def test_a_local_write_never_adds_a_second_type_even_on_old_parents(db):
    root = db("db.info")["id"]
    db.commit(op("put", "s", "k", 1))
    assert (
        db.refusal("commit", ops=[op("increment", "s", "k", 1, type="counter")], parents=[root])[0]
        == "invalid"
    )


def test_entry_add_is_all_or_nothing(daemon):
    valid = [base64.b64encode(bytes.fromhex(case["bytes"])).decode() for case in VECTORS["valid"]]
    for case in VECTORS["invalid"]:
        entry = base64.b64encode(bytes.fromhex(case["bytes"])).decode()
        with pytest.raises(RpcError, match=r"entries\[10\].*breaks the \w+ rule"):
            daemon.call("entry.add", entries=[*valid, entry])
    assert "notes" not in [each["name"] for each in daemon.call("db.list")["databases"]]
    assert daemon.call("entry.add", entries=valid) == {"added": 10}
    assert daemon.call("entry.add", entries=valid) == {"added": 0}
    notes = Db(daemon, VECTORS["valid"][0]["id"][:10])
    assert (notes("db.info")["tips"], notes("db.info")["role"]) == (VECTORS["tips"], None)
    assert notes("entry.get", id=VECTORS["valid"][3]["id"]) == {"bytes": valid[3]}
    assert notes("entry.export")["entries"] == valid
    assert notes.refusal("commit", ops=[])[0] == "forbidden"


@pytest.mark.parametrize(
    ("method", "params", "words"),
    [
        ("entry.get", {"id": "AB" * 32}, "`id` is no ID"),
        ("entry.get", {"id": "ab"}, "2 hex digits"),
        ("get", {"store": "s", "key": "k", "at": ["zz"]}, "`at` is no ID"),
        ("commit", {"ops": [], "parents": []}, "`parents` must name"),
        ("member.set", {"device": "AB" * 32, "role": "write"}, "`device` is no ID"),
        ("member.set", {"device": "00" * 32, "role": "write"}, "small order"),
        ("member.set", {"device": "ab" * 32, "role": "admin:01"}, "no role"),
        ("scan", {"store": "s", "limit": 0}, "`limit`"),
        ("get", {"store": "s"}, "`key`"),
        ("db.rename", {"name": ""}, "empty"),
    ],
)
def test_a_malformed_parameter_is_named(db, method, params, words):
    kind, message = db.refusal(method, **params)
    assert kind == "invalid"
    assert words in message


def test_a_database_is_found_by_its_new_name(db, daemon):
    db("db.rename", name=f"{db.name} renamed")
    assert db.refusal("db.info")[0] == "not_found"
    assert daemon.call("db.info", db=f"{db.name} renamed")["role"] == "admin:1"
    with pytest.raises(RpcError, match="already"):
        daemon.call("db.create", name=f"{db.name} renamed")


def test_a_name_cannot_capture_the_short_id_of_another_member(db):
    honest, other = "ab" * 32, "cd" * 32
    db("member.set", device=honest, role="read", name="honest")
    db("member.set", device=other, role="read", name=honest[:12])
    assert db.refusal("member.set", device=honest[:12], role="write")[0] == "ambiguous"
