import base64
import hashlib
import json
import shlex

import pytest


@pytest.mark.parametrize(
    "text", ["007", "-5", "-.5e3", "- buy milk", "", "-", "null", "a\tb\n", "🧵"]
)
def test_put_stores_text_as_it_is(plait, laptop, db, text):
    plait("put", db, "prefs", "key", text)
    assert laptop.get(db, "prefs", "key") == text
    assert plait("get", db, "prefs", "key").out == text + "\n"


def test_put_takes_json_standard_input_and_words_that_look_like_options(plait, laptop, db):
    plait("put", db, "s", "number", "-1.0", "--json-value")
    plait("put", db, "s", "page", stdin="one\r\ntwo\n")
    plait("put", db, "s", "wide", "--json-value", stdin='{"é": null}'.encode("utf-16"))
    plait("put", db, "s", "--", "--key", "--json")
    plait("put", db, '"s"', r'"a\u0000b"', "nul", "--json-names")
    assert plait("get", db, "s", "number").line == "-1.0"
    assert plait("get", db, "s", "page", "-n").out == "one\r\ntwo\n"
    assert laptop.get(db, "s", "wide") == {"é": None}
    assert laptop.get(db, "s", "--key") == "--json"
    assert laptop.get(db, "s", "a\0b") == "nul"


@pytest.mark.parametrize(
    ("args", "stdin", "code", "named"),
    [
        (["--jsno"], "", 2, "--jsno"),
        (["--note"], "", 2, "--note"),
        (["{", "--json-value"], "", 1, "not JSON"),
        (["NaN", "--json-value"], "", 1, "NaN"),
        (["1e999", "--json-value"], "", 1, "infinity"),
        (['"\\ud800"', "--json-value"], "", 1, "surrogate"),
        (['{"a": 1, "a": 2}', "--json-value"], "", 1, "twice"),
        (["--json-value"], "[" * 100_000, 1, "nests"),
        (["--json-value"], "9" * 5000, 1, "digits"),
        ([], b"caf\xe9", 1, "UTF-8"),
        (["x", "--parent", "abc"], "", 1, "parents"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_value_is_named_and_nothing_is_written(plait, db, args, stdin, code, named):
    outcome = plait("put", db, "s", "key", *args, stdin=stdin, code=code)
    assert named in outcome.err
    assert (outcome.out, plait("info", db, "--json").json["entries"]) == ("", 1)


def test_each_op_has_a_command(plait, db):
    plait("merge", db, "people", "ada", '{"born": 1815, "old": 1}')
    plait("put", db, "people", "ada", "London", "--path", "address", "--path", "city")
    plait("delete", db, "people", "ada", "--path", "old")
    assert plait("get", db, "people", "ada").json == {"address": {"city": "London"}, "born": 1815}
    assert plait("get", db, "people", "ada", "--path", "born").line == "1815"

    row = plait("insert", db, "tasks", '{"owner": "ada", "done": false}').line
    plait("insert", db, "tasks", stdin='{"owner": "ada", "done": "false"}')
    found = plait("scan", db, "tasks", "--where", "owner=ada", "--where", "done:=false")
    assert [key for key, _ in found.rows] == [row]
    assert plait("new-key").line > row

    plait("increment", db, "stats", "edits")
    plait("increment", db, "stats", "edits", "-3")
    plait("op", db, "stats", "edits", "increment", "-10", "--json-value")
    assert plait("get", db, "stats", "edits").line == "-12"

    for tag in "ba":
        plait("add", db, "tags", "ada", tag)
    plait("remove", db, "tags", "ada", "b")
    assert plait("get", db, "tags", "ada").json == ["a"]


def test_commit_is_atomic_and_takes_expectations(plait, db):
    ops = """[{"op": "put", "store": "s", "key": "k", "value": 1},
              {"op": "insert", "store": "t", "value": {}}]"""
    entry, row = plait("commit", db, "--expect", "s", "k", "absent", stdin=ops).out.split()
    assert plait("get", db, "t", row, "--json").json["entry"] == entry
    plait("commit", db, "--expect", "s", "k", "absent", stdin=ops, code=1)
    version = plait("get", db, "s", "k", "--json").json["version"]
    plait("put", db, "s", "k", "two", "--expect", version, "--note", "second")
    plait("put", db, "s", "k", "three", "--expect", version, code=1)
    assert "list" in plait("commit", db, stdin="{}", code=1).err
    assert [row[4] for row in plait("log", db).rows] == ["", "", "second"]
    assert plait("get", db, "s", "k", "--at", entry).line == "1"


def test_scan_pages_and_keeps_one_line_a_key(plait, notes, db):
    notes.kv("many").update({f"{number:04}": number for number in range(2100)})
    assert plait("scan", db, "many").rows == [[f"{n:04}", str(n)] for n in range(2100)]
    whole = plait("scan", db, "many", "--json").json
    assert (len(whole["items"]), whole["next"]) == (2100, None)
    part = plait("scan", db, "many", "--json", "--limit", 1500).json
    assert plait("scan", db, "many", "--after", part["next"]).rows[0] == ["1500", "1500"]

    notes.kv("odd").update({"a\tb": "one\ntwo", "gone": 1, "word": "(deleted)"})
    plait("delete", db, "odd", "gone")
    assert plait("scan", db, "odd", "--deleted").rows == [
        ['"a\\tb"', '"one\\ntwo"'],
        ["gone", "(deleted)"],
        ["word", '"(deleted)"'],
    ]


def test_json_is_the_methods_result(plait, laptop, db):
    laptop.put(db, "s", "k", "\x9b\x7f")
    place = {"db": db, "store": "s", "key": "k"}
    for args, method, params in [
        (["get", db, "s", "k"], "get", place),
        (["history", db, "s", "k"], "history", place),
        (["scan", db, "s"], "scan", {"db": db, "store": "s"}),
        (["info", db], "db.info", {"db": db}),
        (["log", db], "log", {"db": db}),
        (["members", db], "member.list", {"db": db}),
        (["conflicts", db], "conflicts", {"db": db}),
        (["verify", db], "db.verify", {"db": db}),
        (["list"], "db.list", {}),
        (["nearby"], "nearby", {}),
        (["rpc", "discover"], "rpc.discover", {}),
    ]:
        outcome = plait(*args, "--json")
        assert outcome.json == laptop.call(method, **params)
        assert outcome.line.isprintable()


@pytest.mark.parametrize("key", ["theme", "it's $HOME", "--json", "a\0\x1b[2J"])
def test_conflicts_prints_a_command_that_keeps_either_side(plait, notes, db, key):
    base = notes.kv("prefs").put(key, "plain")
    for value in ("1", 1):
        with notes.transaction(parents=base) as tx:
            tx.kv("prefs")[key] = value
    _, winner, keep_winner, hidden, keep_hidden = plait("conflicts", db).out.splitlines()
    assert "laptop, 2" in winner
    assert winner.endswith(f": {json.dumps(notes.kv('prefs')[key])}")
    for side, command in ((hidden, keep_hidden), (winner, keep_winner)):
        plait(*shlex.split(command)[1:])
        assert side.endswith(f": {json.dumps(notes.kv('prefs')[key])}")
    assert plait("conflicts", db).out == ""


def test_log_graph_history_and_merge_base(plait, db):
    base = plait("put", db, "s", "k", "base").line
    sides = [plait("put", db, "s", "k", side, "--parent", base).line for side in ("left", "right")]
    merge = plait("delete", db, "s", "k").line
    lines = plait("log", db, "--graph").out.splitlines()
    assert lines[0].startswith(f"*   {merge} ")
    assert (lines[1], lines[4]) == ("|\\", "|/")
    assert {line[4:68] for line in lines[2:4]} == set(sides)
    assert lines[5].startswith(f"* {base} ")
    history = plait("history", db, "s", "k").rows
    assert [history[0][3], *history[-1][::2]] == ["(deleted)", base, "laptop"]
    assert plait("merge-base", db, *sides).line == base
    assert plait("log", db, "--reverse", "--limit", 1).rows[0][0] == merge


def test_entries_travel_as_text(plait, phone, db):
    entry = plait("put", db, "s", "k", "v").line
    encoded = plait("entry", "get", db, entry).line
    assert hashlib.sha256(base64.b64decode(encoded)).hexdigest() == entry
    added = plait("entry", "add", stdin=plait("entry", "export", db).out, on=phone)
    assert (added.line, phone.get(db, "s", "k")) == ("Added 2 entries.", "v")


def test_create_rename_verify_and_leave(plait, db):
    created = dict(plait("create", f"{db}-a").rows)
    plait("rename", f"{db}-a", f"{db}-b")
    (short_id,) = [row[1] for row in plait("list").rows if row[0] == f"{db}-b"]
    assert dict(plait("info", short_id).rows)["id"] == created["id"]
    assert plait("verify", short_id).line == "ok"
    assert "no other has" in plait("leave", short_id).err
    plait("info", short_id, code=3)


def test_watch_prints_a_line_a_change(plait, db):
    plait("put", db, "s", "k", "v")
    ((cursor, *change),) = plait("watch", db, "s", "--since", 0, "--limit", 1).rows
    assert change == ["s", "k", "v"]
    entry = plait("delete", db, "s", "k").line
    later = plait("watch", db, "--since", cursor, "--limit", 1, "--json").json
    assert (later["entry"], later["deleted"], "value" in later) == (entry, True, False)
