"""`plait import`, `export`, `backup` and `restore` against real daemons."""

import json
import os
import pty
import re
import subprocess
from base64 import b64decode
from codecs import BOM_UTF8
from contextlib import suppress

import libipld
import pytest

from plait.client.files import car, snapshot
from tests.daemons import BIN

AWKWARD = {
    "a": None,
    "a\0b": {},
    "a/b": 1.0,
    "ab": 1,
    "big": -(10**40),
    "row": {"_key": "x", "": [[], {"deep": True}]},
    "=😀": "\x1b[2J\r\n",
}


@pytest.fixture
def laptop(start):
    daemon = start("laptop")
    daemon.call("db.create", name="notes")
    return daemon


def plait(daemon, *words, code=0, **options):
    command = [BIN / "plait", *words, "--home", daemon.home]
    done = subprocess.run(command, capture_output=True, timeout=120, **options)
    assert done.returncode == code, done.stderr.decode()
    assert b"Traceback" not in done.stderr
    return done


def on_terminal(daemon, *words):
    """All that the command sends to a terminal."""
    ours, theirs = pty.openpty()
    command = [BIN / "plait", *words, "--home", daemon.home]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0, shown
    return shown.decode()


def fill(daemon, store, data, kind="kv"):
    ops = [
        {"op": "put", "store": store, "type": kind, "key": k, "value": v} for k, v in data.items()
    ]
    return daemon.call("commit", db="notes", ops=ops)["entry"]


def contents(daemon, store):
    found, after = {}, None
    while True:
        page = daemon.call("scan", db="notes", store=store, after=after)
        found |= {item["key"]: item["value"] for item in page["items"]}
        if (after := page["next"]) is None:
            return found


def exact(data):
    return json.dumps(data, sort_keys=True)


def test_rows_go_into_a_table_in_their_order_or_under_a_key(laptop):
    text = "id;name\r\n" + "".join(f"{n:05};Zoë\r\n" for n in range(2500))
    rows = [{"id": f"{n:05}", "name": "Zoë"} for n in range(2500)]
    done = plait(laptop, "import", "notes", "rows", "-", "--json", input=text.encode("utf-16"))
    result = json.loads(done.stdout)
    assert (result["type"], result["rows"], len(result["entries"])) == ("table", 2500, 3)
    assert list(contents(laptop, "rows").values()) == rows
    plait(laptop, "import", "notes", "keyed", "-", "--key", "id", input=text.encode())
    assert contents(laptop, "keyed") == {row["id"]: row for row in rows}


def test_a_bad_last_row_or_a_dry_run_writes_nothing(laptop):
    tips = laptop.tips("notes")
    good = b'{"a": 1}\n' * 2500
    done = plait(laptop, "import", "notes", "rows", "-", input=good + b'{"a": NaN}\n', code=1)
    assert b"line 2501: NaN" in done.stderr
    assert b"2,500" in plait(laptop, "import", "notes", "r", "-", "--dry-run", input=good).stdout
    assert laptop.tips("notes") == tips


def test_the_largest_and_deepest_rows_that_pass_the_check_are_stored(laptop):
    deep = json.loads('{"a":' * 100 + "1" + "}" * 100)
    data = {"a": "small", "deep": deep, "large": "x" * (4 * 1024 * 1024 - 8 * 1024 - 10)}
    plait(laptop, "import", "notes", "s", "-", "--type", "doc", input=json.dumps(data).encode())
    assert json.loads(plait(laptop, "export", "notes", "s").stdout) == data


@pytest.mark.parametrize(
    ("kind", "data", "suffixes"),
    [
        ("kv", AWKWARD, ["json", "jsonl"]),
        ("doc", AWKWARD, ["json", "jsonl"]),
        ("table", {"k1": {"a": "=1", "b": "007"}, "k2": {"a": "", "b": "'"}}, ["jsonl", "CSV"]),
        ("counter", {"down": -3, "up": 10**30, "zero": 0}, ["json", "csv"]),
        ("set", {"none": [], "some": [1, "=a", "b"]}, ["json", "tsv"]),
    ],
)
def test_export_then_import_gives_the_same_data(laptop, tmp_path, kind, data, suffixes):
    fill(laptop, "first", data, kind)
    for suffix in suffixes:
        file = tmp_path / f"out.{suffix}"
        assert b"only text" not in plait(laptop, "export", "notes", "first", file).stderr
        for _ in range(2):
            plait(laptop, "import", "notes", suffix, file, "--type", kind)
            assert exact(contents(laptop, suffix)) == exact(data)


def test_an_export_shows_one_state_while_others_write(laptop):
    before = {f"{n:04}": "old" for n in range(2500)}
    fill(laptop, "s", before)
    items = snapshot.items(laptop.call, laptop.call("db.info", db="notes"), "s", None)
    first = next(items)
    fill(laptop, "s", {"0000": "new", "1500": "new", "9999": "new"})
    laptop.call("commit", db="notes", ops=[{"op": "delete", "store": "s", "key": "2400"}])
    assert dict([first, *items]) == before


def test_a_failed_export_keeps_the_old_file(laptop, tmp_path):
    file = tmp_path / "out.json"
    file.write_text("old")
    plait(laptop, "export", "notes", "misspelt", file, code=3)
    assert file.read_text() == "old"


def test_exporting_to_dev_stdout_keeps_a_file_that_the_shell_appends_to(laptop, tmp_path):
    fill(laptop, "s", {"a": 1})
    file = tmp_path / "all.txt"
    file.write_text("old\n")
    with file.open("a") as appended:
        command = [BIN / "plait", "export", "notes", "s", "/dev/stdout", "--home", laptop.home]
        subprocess.run(command, stdout=appended, check=True, timeout=60)
    assert file.read_text() == 'old\n{\n  "a": 1\n}\n'


def test_a_terminal_gets_progress_bars_and_no_stored_control_codes(laptop, tmp_path):
    fill(laptop, "s", {"\x1b]0;key\x07": "\x1b[2J\x9b1m\u202e"})
    for format in ("json", "jsonl", "csv"):
        shown = on_terminal(laptop, "export", "notes", "s", "--format", format)
        assert "[2J" in shown
        assert not set(shown) & set("\x1b\x07\x9b\u202e")
    (tmp_path / "in.csv").write_text("a\n1\n")
    assert "Importing" in on_terminal(laptop, "import", "notes", "t", tmp_path / "in.csv")
    assert "Backing up" in on_terminal(laptop, "backup", "notes", tmp_path / "n.car")
    assert "Restoring" in on_terminal(laptop, "restore", tmp_path / "n.car")


def test_an_exports_progress_bar_counts_the_rows(laptop, tmp_path):
    fill(laptop, "s", {str(n): n for n in range(1234)})
    for name in "out.json", "out.csv":
        shown = on_terminal(laptop, "export", "notes", "s", tmp_path / name)
        assert re.search(r"Exporting[^\r\n]*1,234", shown)


@pytest.mark.parametrize("format", ["csv", "json", "jsonl"])
def test_bom_puts_one_mark_before_an_export_that_still_imports(laptop, format):
    data = {"a": "Zoë", "b": "😀"}
    fill(laptop, "s", data)
    export = ("export", "notes", "s", "--format", format)
    plain, marked = plait(laptop, *export).stdout, plait(laptop, *export, "--bom").stdout
    assert BOM_UTF8 not in plain and marked == BOM_UTF8 + plain
    plait(laptop, "import", "notes", "copy", "-", "--format", format, input=marked)
    assert contents(laptop, "copy") == data


def test_an_independent_library_reads_a_backup(laptop, tmp_path):
    fork = [fill(laptop, "s", {"a": 1})]
    for _ in range(2):
        laptop.call("commit", db="notes", ops=[], parents=fork)
    file = tmp_path / "notes.car"
    plait(laptop, "backup", "notes", file)
    assert file.stat().st_mode & 0o777 == 0o600

    header, blocks = libipld.decode_car(file.read_bytes())
    assert header["version"] == 1
    assert sorted(root[-32:].hex() for root in header["roots"]) == laptop.tips("notes")
    assert (len(header["roots"]), len(blocks)) == (2, 4)
    seen = set()
    for cid, entry in blocks.items():
        named = libipld.decode_cid(cid)
        assert (named["version"], named["codec"], named["hash"]["code"]) == (1, 0x71, 0x12)
        stored = laptop.call("entry.get", db="notes", id=named["hash"]["digest"].hex())
        assert libipld.decode_dag_cbor(b64decode(stored["bytes"])) == entry
        assert seen >= set(entry["next"])
        seen.add(cid)


def test_a_restore_is_all_of_a_whole_file_and_none_of_a_cut_one(laptop, start, tmp_path):
    for n in range(1100):
        last = laptop.put("notes", "s", str(n), n)
    whole = plait(laptop, "backup", "notes", "-").stdout
    last_block = car.block(b64decode(laptop.call("entry.get", db="notes", id=last)["bytes"]))
    phone = start("phone")
    for broken, message in [
        (whole.removesuffix(last_block), b"cut short"),
        (whole[:-1], b"cut short"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), b"altered"),
    ]:
        assert message in plait(phone, "restore", "-", input=broken, code=1).stderr
    assert b"is whole" in plait(phone, "restore", "-", "--dry-run", input=whole).stdout
    assert phone.call("db.list") == {"databases": []}

    for added in (1101, 0):
        done = plait(phone, "restore", "-", "--json", input=whole)
        assert json.loads(done.stdout)["added"] == added
    assert phone.tips("notes") == laptop.tips("notes")
    assert contents(phone, "s") == contents(laptop, "s")


def test_two_devices_sync_by_file(laptop, start):
    phone = start("phone")
    laptop.admit(phone, "notes")
    for device in (laptop, phone):
        device.call("sync.pause")
    for device in (laptop, phone):
        device.put("notes", "s", device.name, True)
    for source, target in ((laptop, phone), (phone, laptop)):
        plait(target, "restore", "-", input=plait(source, "backup", "notes", "-").stdout)
    assert contents(laptop, "s") == contents(phone, "s") == {"laptop": True, "phone": True}
