import pytest
from hypothesis import given
from hypothesis import strategies as st

from plait.client.files.errors import BadFile
from tests.client.files.reading import read, rows

CLEAN = "id,name,price\n007,Zoë,1.50\n2,Ada,\n"
PEOPLE = [{"id": "007", "name": "Zoë", "price": "1.50"}, {"id": "2", "name": "Ada", "price": ""}]

SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "big-endian UTF-16": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "title": "Staff\n" + CLEAN,
    "padded title": "Staff,,\nMarch,,\n,,\n" + CLEAN,
    "title with a comma": "Staff, March\n\n" + CLEAN.replace(",", ";"),
}


@pytest.mark.parametrize("name", ["people.csv", "PEOPLE.CSV", "people.txt", "-"])
@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(form, name):
    assert rows(SAVED[form], name) == PEOPLE


def test_a_skipped_title_is_mentioned():
    told = []
    rows("Staff\n\n" + CLEAN, told=told)
    assert "'Staff'" in told[0] and "line 3" in told[0]


def test_decimal_commas_do_not_make_the_comma_a_delimiter():
    assert rows("name;price\ntea;1,5\nrum;2,5\n")[1] == {"name": "rum", "price": "2,5"}


def test_cells_stay_as_typed():
    assert rows('a,b\n" x ","1,""2""\r\n3"\n\'=1,NaN\n') == [
        {"a": " x ", "b": '1,"2"\r\n3'},
        {"a": "'=1", "b": "NaN"},
    ]


@pytest.mark.parametrize(
    ("data", "message", "option", "first"),
    [
        (CLEAN.encode("cp1252"), "line 2: .*--encoding cp1252", {"encoding": "cp1252"}, PEOPLE[0]),
        ("a;b,c\n1;2,3\n", "line 1: .*--delimiter", {"delimiter": ";"}, {"a": "1", "b,c": "2,3"}),
        ("Staff\na,b\n1,2\n", "--header-line 2", {"header_line": 2}, {"a": "1", "b": "2"}),
        ("Staff\n\nname\nAda\n", "--header-line 3", {"header_line": 3}, {"name": "Ada"}),
        ("Q1, Q2\n\na,b\n1,2\n", "--header-line 3", {"header_line": 3}, {"a": "1", "b": "2"}),
        (
            "By:,Ada\na,b,c\n1,2,3\n",
            "--header-line",
            {"header_line": 2},
            {"a": "1", "b": "2", "c": "3"},
        ),
        ("price\n1,5\n2,5\n", "title or the header", {"delimiter": ";"}, {"price": "1,5"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(data, message, option, first):
    with pytest.raises(BadFile, match=message):
        rows(data)
    assert rows(data, **option)[0] == first


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('id,b\n1,"x\ny"\n2\n', "line 4: this row has 1 of the header's 2 cells"),
        ("id,b\n1,x\n2,y,z\n", "line 3: this row has 3 cells, but the header has 2"),
        ("id,b\n1,x\n\n1,y\n", "line 4: the key '1' is already on line 2"),
        ("id,b\n1,x\n,y\n", "line 3: the key is empty"),
        (f"id,b\n{'é' * 2049},x\n", "line 2: the key takes 4,098 bytes"),
        ('id,b\n1,x\n2,"y\n3,z\n', "line 3: a quote opens in this row and never closes"),
        ('id,b\n1,"x"y\n', "line 2: text follows a closing quote"),
        ("id,b,b\n1,2,3\n", "line 1: two columns are named 'b'"),
        ("id,,b\n1,2,3\n", "line 2: column 2 holds '2' but has no name"),
        ("ID,b\n1,2\n", "line 2: this row has no 'id' for --key; its fields are 'ID', 'b'"),
        (b"id,b\n" + b"".join(b"%d,x\n" % n for n in range(9000)) + b"\xff,x", "line 9002: "),
        (b"PK\x03\x04", "save the sheet as CSV"),
        ("", "no header"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_bad_row_is_named_by_its_line(data, message):
    with pytest.raises(BadFile, match=message):
        read(data, key_column="id")


@pytest.mark.parametrize("mebibytes", [4, 17])
def test_a_row_that_no_entry_can_hold_is_refused(mebibytes):
    with pytest.raises(BadFile, match=r"line 3: .*4 MiB"):
        read(f"a,b\n1,2\n3,{'x' * (mebibytes << 20)}\n")


def test_keys_that_differ_only_after_a_nul_are_two_keys():
    assert [key for key, _ in read("k\na\0b\na\0c\n", key_column="k")] == ["a\0b", "a\0c"]


@given(
    st.binary(max_size=40) | st.text('ab,;\t" \r\n=\0_key[{}]:1', max_size=40),
    st.sampled_from(["a.csv", "a.json", "a.jsonl", "-"]),
)
def test_any_file_gives_rows_or_our_error(data, name):
    try:
        assert all(key != "" for key, _ in read(data, name))
    except BadFile as error:
        assert error.message
