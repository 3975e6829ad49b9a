import grp
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plait.config.settings import ConfigError, Settings, load

GROUP = grp.getgrgid(os.getgid()).gr_name
TEXT = f"""name = "Zoë's laptop"
listen = "0.0.0.0:7000"
peers = [
    "Hub", "hub:7524",  # The same.
    "[fd00::1]:7000",
]
discovery = false
socket_group = "{GROUP}"
log_level = "DEBUG"
"""
PEERS = ["hub:7524", "[fd00::1]:7000"]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "config.toml"


def test_with_no_file_the_defaults_apply(file, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "laptop.example.org")
    assert load(file) == Settings("laptop", None, [], True, None, "info")


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_file_reads_the_same_however_it_was_saved(file, encoding, mark, line_end):
    file.write_bytes((mark + TEXT.replace("\n", line_end)).encode(encoding))
    assert load(file) == Settings("Zoë's laptop", "0.0.0.0:7000", PEERS, False, GROUP, "debug")


def test_flags_override_the_file(file):
    file.write_text(TEXT, encoding="utf-8")
    loaded = load(file, name="other", listen=None, peers=("a:1",), discovery=True)
    assert loaded == Settings("other", "0.0.0.0:7000", ["a:1"], True, GROUP, "debug")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'peer = "hub"', "unknown setting 'peer'; did you mean `peers`"),
        (b"colour = 1", "unknown setting 'colour'; the settings are name, "),
        (b'[plait]\nname = "a"', "unknown section 'plait'"),
        (b'discovery = "no"', "`discovery` must be true or false"),
        (b"discovery = 0", "`discovery` must be true or false"),
        (b"listen = 7000", "`listen` must be text"),
        (b'listen = "hub:x"', "`listen`: 'hub:x' is not an address"),
        (b'peers = "hub"', "`peers` must be a list"),
        (b'peers = ["hub:0"]', "`peers`: 'hub:0' has port 0"),
        (b'name = " "', "`name`: a name has 1 to 64"),
        (b'name = "a\\u001b[2J"', "control character"),
        (b'log_level = "loud"', "not one of debug, info"),
        (b'socket_group = "no such group"', "has no group 'no such group'"),
        (b"\nname = laptop\n", "line 2.*'name = laptop'. Text goes in straight quotes"),
        (b'name\xc2\xa0= "a"', r"line 1.*name\\xa0="),
        (b'name = "a"\nname = "b"', "not valid TOML"),
        (b'\nname = "Zo\xeb"', "line 2 is not UTF-8"),
        pytest.param(b"a = " + b"[" * 100_000, "not valid TOML", id="deep"),
        pytest.param(b"#" * (2**20 + 1), "larger than", id="large"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(file, content, cause):
    file.write_bytes(content)
    with pytest.raises(ConfigError, match=cause) as refusal:
        load(file, name="a flag hides no fault")
    assert str(refusal.value).startswith(f"{file}: ")
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"name": ""}, "--name: "),
        ({"name": "\udcff"}, "--name: .*not UTF-8"),
        ({"listen": "7000"}, "--listen: "),
        ({"peers": ["::1"]}, "--peer: .*brackets"),
    ],
)
def test_flags_are_checked_too(file, flags, cause):
    with pytest.raises(ConfigError, match=cause):
        load(file, **flags)


def test_a_file_that_cannot_be_read_is_not_taken_for_a_missing_one(file):
    file.mkdir()
    with pytest.raises(ConfigError, match="cannot be read: Is a directory"):
        load(file)


@given(st.integers(0, len(TEXT)), st.binary(max_size=4), st.sampled_from(["utf-8", "utf-16"]))
def test_damage_gives_settings_or_our_own_error(tmp_path, place, noise, encoding):
    data = TEXT.encode(encoding)
    (tmp_path / "damaged").write_bytes(data[:place] + noise + data[place + 1 :])
    try:
        assert isinstance(load(tmp_path / "damaged"), Settings)
    except ConfigError as error:
        assert str(error).isprintable()
