import io
import json
import tracemalloc
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plait.client.files import disk, importer, json_reader, reader
from plait.client.files.errors import BadFile
from tests.client.files.reading import read, rows
from tests.client.files.values import STORES

ROWS = [{"id": 1, "name": "Zoë"}, {"id": 2, "name": "Ada"}]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


@pytest.mark.parametrize("name", ["a.json", "A.JSON", "a.jsonl", "a.ndjson", "-"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "text", [json.dumps(ROWS, indent=2), LINES, "\n" + LINES.replace("\n", "\r\n\r\n")]
)
def test_rows_are_found_whatever_the_name_and_encoding(text, encoding, name):
    assert rows(text.encode(encoding), name) == ROWS


def test_an_object_becomes_keys_and_values():
    found = read('{"a": 1.0, "b": 1, "c": null, "d": 123456789012345678901234567890}', "a.json")
    assert repr(found) == repr(
        [("a", 1.0), ("b", 1), ("c", None), ("d", 123456789012345678901234567890)]
    )


def test_a_key_column_may_hold_integers_and_stays_in_the_row():
    assert read(LINES, "a.jsonl", key_column="id") == [("1", ROWS[0]), ("2", ROWS[1])]


@given(STORES, st.integers(1, 9), st.sampled_from([None, 1]), st.booleans())
def test_any_chunking_reads_the_same(store, chunk_chars, indent, ascii_only):
    text = json.dumps(store, indent=indent, ensure_ascii=ascii_only)
    with mock.patch.object(json_reader, "_CHUNK_CHARS", chunk_chars):
        found = {key: value for _, key, value in json_reader.read_document(io.StringIO(text))}
    assert repr(found) == repr(store)


def nested(depth):
    return '{"a":' * depth + "1" + "}" * depth


@pytest.mark.parametrize(("name", "frame"), [("a.json", "[{},\n\n%s]"), ("a.jsonl", "{}\n\n%s")])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ('{"a": NaN}', "NaN"),
        ('{"a": -Infinity}', "Infinity"),
        ('{"a": 1e999}', "infinity"),
        ('{"a": "\\ud800"}', "lone surrogate"),
        ('{"_key": "\\udc00"}', "lone surrogate"),
        ('{"_key": 1.5}', "text or an integer"),
        ('{"a": 1, "a": 2}', "'a' comes twice"),
        ('{"a": ' + "9" * 4301 + "}", "4300 digits"),
        (nested(101), "more than 100 deep"),
        (nested(5000), "more than 100 deep"),
        ('{"a": "' + "x" * (4 << 20) + '"}', "4 MiB"),
        ('{"a": "' + "x" * (33 << 20) + '"}', "4 MiB"),
        ("7", "must be an object"),
        ('{"a": }', "not valid JSON"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_row_is_named_by_its_line(name, frame, row, message):
    with pytest.raises(BadFile, match=f"line 3: .*{message}"):
        read(frame % row, name)


def test_nesting_of_100_is_allowed():
    assert rows(nested(100), "a.jsonl") == [json.loads(nested(100))]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('{"a": 1,\n"a": 2}', {}, "line 2: the key 'a' is already on line 1"),
        ('{"": 1}', {}, "line 1: the key is empty"),
        ("[{}, {}, 3]", {}, r"line 1: .*\(item 3\)"),
        ("[{},\n]", {}, "line 2: .*a comma stands before"),
        ("[{},\n{}", {}, "line 2: .*the end of the file"),
        ("[]\n[]", {}, "line 2: more follows"),
        ('{"id": 1}', {"key_column": "id"}, "--format jsonl"),
        ("[{}]", {"kind": "kv"}, "a kv store needs a key .*--key"),
        ('{"a": 1.0}', {"kind": "counter"}, "must be an integer"),
        ('{"a": "b"}', {"kind": "set"}, "must be a list"),
    ],
)
def test_a_bad_document_is_refused(text, options, message):
    with pytest.raises(BadFile, match=message):
        read(text, "a.json", **options)


@pytest.mark.parametrize(
    ("name", "frame", "row"),
    [
        ("a.json", "[%s{}]", '{"_key": "%d", "text": "%s"},'),
        ("a.json", '{%s"last": 1}', '"%d": "%s",'),
        ("a.jsonl", "%s", '{"_key": "%d", "text": "%s"}\n'),
        ("a.csv", "_key,text\n%s", "%d,%s\n"),
    ],
)
def test_memory_does_not_follow_the_size_of_the_file(name, frame, row):
    source = io.BytesIO((frame % "".join(row % (n, "x" * 8000) for n in range(3000))).encode())
    tracemalloc.start()
    with disk.scratch_database() as scratch:
        staged = importer.Staged(scratch, None)
        staged.fill(reader.Reader(source, name, reader.Options(), print), None, lambda: None)
        count = sum(len(ops) for _, ops in staged.batches("s"))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count >= 3000
    assert peak_bytes < source.tell() / 4
