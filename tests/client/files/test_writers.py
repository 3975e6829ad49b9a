import csv
import io
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plait.client.files import disk, formulas, writers
from tests.client.files.reading import read
from tests.client.files.values import KEYS, STORES, TEXT

TABLES = st.lists(TEXT, unique=True, max_size=3).flatmap(
    lambda names: st.dictionaries(KEYS, st.fixed_dictionaries(dict.fromkeys(names, TEXT)))
)


def csv_of(store, delimiter=","):
    warnings = []
    text = "".join(writers.as_csv(store.items(), delimiter, lambda: warnings.append(True)))
    return text, bool(warnings)


@given(STORES)
def test_json_and_json_lines_give_every_value_back(store):
    for name, write in (("a.json", writers.as_json), ("a.jsonl", writers.as_json_lines)):
        assert repr(dict(read("".join(write(store.items())), name))) == repr(store)


@given(STORES | TABLES | st.dictionaries(KEYS, TEXT), st.sampled_from([",", "\t"]))
def test_csv_gives_the_same_data_back_unless_it_warns(store, delimiter):
    text, warned = csv_of(store, delimiter)
    found = dict(read(text))
    assert list(found) == list(store)
    assert (found == store) != warned


@given(TEXT)
def test_defusing_can_be_undone(cell):
    assert formulas.restore(formulas.defuse(cell)) == cell


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize(
    "formula", ["=1+1", "+1+1", "-1+1", "@SUM(A1)", " =1", "\t=1", "\uff1d1", "a;=1", "a\t=1"]
)
def test_no_key_name_or_cell_starts_a_formula(formula, delimiter):
    text, _ = csv_of({formula: {formula.strip(): formula, "list": [formula]}})
    for row in csv.reader(io.StringIO(text), delimiter=delimiter):
        assert not any(cell.lstrip().startswith(tuple("=+-@\uff1d")) for cell in row)


def test_csv_has_a_column_for_each_field_and_leaves_numbers_alone():
    text, warned = csv_of({"a": {"x": -5, "y": None}, "b": {"z": [1.0]}})
    assert text == "_key,x,y,z\r\na,-5,null,\r\nb,,,[1.0]\r\n"
    assert warned


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    target = tmp_path / "out"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), disk.replacing(str(target)) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert target.read_text() == "old"
    assert os.listdir(tmp_path) == ["out"]


def test_replacing_keeps_a_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "out", tmp_path / "link"
    target.touch()
    target.chmod(0o640)
    link.symlink_to(target)
    with disk.replacing(str(link)) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)
