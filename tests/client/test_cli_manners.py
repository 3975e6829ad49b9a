"""How the command behaves in a shell: help, exit codes, terminals, pipes and signals."""

import re
import signal
import subprocess
from importlib.metadata import version
from pathlib import Path

import click
import pytest

from plait.client.cli.root import root
from plait.client.text import safe
from plait.protocol.control.methods import METHODS
from tests.client.running import PLAIT, environment, on_terminal, spawn

ROOT = Path(__file__).parents[2]
ATTACK = "\x1b]0;title\x07\x9b2J\r\u202e"


def commands(group=root, path=()):
    context = click.Context(group)
    for name in group.list_commands(context):
        found = group.get_command(context, name)
        if isinstance(found, click.Group):
            yield from commands(found, (*path, name))
        else:
            yield (*path, name), found


def test_every_command_has_examples_the_common_options_and_a_line_in_the_manual(plait):
    manual = (ROOT / "docs/command-line.md").read_text()
    for path, command in commands():
        text = plait(*path, "--help").out
        assert f"plait {' '.join(path)}" in text.partition("Examples:")[2], path
        assert "--home" in text and "--json" in text, path
        assert f"`{' '.join(path)}" in manual, path
        known = {name for option in command.params for name in option.opts + option.secondary_opts}
        for example in re.findall(f"plait {' '.join(path)} ([^|#&\n]*)", command.epilog):
            used = set(re.findall(r"--[\w-]+", example))
            assert used <= known, path


def test_every_method_is_reached_by_some_command():
    source = "".join(file.read_text() for file in (ROOT / "client/cli").glob("*.py"))
    # `verify` goes through the library, and a watch ends with its connection.
    assert {name for name in METHODS if f'"{name}"' not in source} == {"db.verify", "unwatch"}


def test_exit_codes(plait, db, tmp_path):
    assert plait("--version").line == f"plait {version('plait')}"
    assert "Did you mean 'status'" in plait("stauts", code=2).err
    plait("get", db, code=2)
    plait("list", "--home", "", code=2)
    plait("get", db, "prefs", "absent", code=3)
    plait("scan", "no-such-database", "prefs", "--json", code=3)
    for args in (["list", "--home", tmp_path], ["--home", tmp_path, "list"]):
        assert plait(*args, code=4).err.startswith("plait: the daemon is not running")


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_the_quick_get_and_the_full_one_agree(plait, laptop, notes, db, flags):
    values = {"text": "é\n" + ATTACK, "map": {"a": [1.0, None, 2**70]}, "long": "x" * 300_000}
    notes.kv("s").update(values)
    for key in [*values, "absent"]:
        args = ["get", db, "s", key, *flags]
        quick = subprocess.run([PLAIT, *args], env=environment(laptop), capture_output=True)
        full = plait(*args, code=quick.returncode)
        assert (quick.stdout.decode(), quick.stderr.decode()) == full
    assert quick.returncode == 3


def test_stored_text_sends_a_terminal_no_control_code(laptop, notes, db):
    key = "key" + ATTACK
    base = notes.kv("s").put("plain", ATTACK)
    for value in (ATTACK, [ATTACK]):
        with notes.transaction(parents=base, note=ATTACK) as tx:
            tx.kv("s")[key] = value
    for args in (
        ["get", db, "s", "plain"],
        ["get", db, "s", "plain", "--json"],
        ["get", db, "s", "absent" + ATTACK],
        ["get", db, "s", "plain", "extra" + ATTACK],
        ["scan", db, "s"],
        ["watch", db, "s", "--since", "0", "--limit", "2"],
        ["log", db, "--graph"],
        ["history", db, "s", key],
        ["conflicts", db],
    ):
        _, screen = on_terminal(laptop, *args, NO_COLOR="1")
        assert "title" in screen, args
        assert re.sub("[\n\t]", "", screen).isprintable(), args


def test_safe_leaves_ordinary_text_alone():
    text = "naïve 日本語 👩\u200d💻 \u00a0 C:\\new"
    assert safe(text) == text
    assert safe("\x1b\n\udc80") == "\\u001b\\n\\udc80"


def test_a_terminal_gets_aligned_columns_and_colour(laptop, notes, db):
    notes.kv("s").update({"a": 1, "日本語": 2})
    assert on_terminal(laptop, "scan", db, "s", NO_COLOR="1") == (
        0,
        "KEY     VALUE\na       1\n日本語  2\n",
    )
    assert "\x1b[" in on_terminal(laptop, "scan", db, "s")[1]


def test_join_and_verify_show_progress_on_a_terminal_only(plait, phone, db):
    code, screen = on_terminal(phone, "join", plait("invite", db).line)
    assert (code, "Fetching the history" in screen, "100%" in screen) == (0, True, True)
    assert "Verifying" in on_terminal(phone, "verify", db)[1]
    assert plait("verify", db).err == ""


def test_ctrl_c_ends_quietly(laptop, db):
    with spawn(laptop, "watch", db, "--since", "0") as process:
        laptop.put(db, "s", "k", "v")
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=30)[1], process.returncode) == ("", 130)


@pytest.mark.parametrize("args", [["get", "s", "k"], ["scan", "s"], ["watch", "--since", "0"]])
def test_a_closed_pipe_ends_quietly(laptop, db, args):
    laptop.put(db, "s", "k", "x" * 1_000_000)
    with spawn(laptop, args[0], db, *args[1:]) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait(30)) == ("", 141)


@pytest.mark.parametrize("args", [["get", "s", "k"], ["scan", "s"]])
def test_output_that_cannot_be_written_is_a_failure(laptop, db, args):
    laptop.put(db, "s", "k", "v")
    with open("/dev/full", "w") as full:
        command = [PLAIT, args[0], db, *args[1:]]
        done = subprocess.run(command, env=environment(laptop), stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1
    assert re.fullmatch(rb"plait: .*No space left on device\n", done.stderr)


def test_bash_completes_commands_databases_and_stores(laptop, db):
    laptop.put(db, "prefs", "k", "v")
    script = f"""
        PATH={PLAIT.parent}:$PATH
        eval "$(plait completion bash)"
        try() {{ COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); COMPREPLY=()
                 _plait_completion plait; echo "${{COMPREPLY[@]}}"; }}
        try plait conf; try plait get {db}; try plait get {db} pr
    """
    with spawn(laptop, script, program=["bash", "-c"]) as shell:
        assert shell.communicate(timeout=60)[0].splitlines() == ["conflicts", db, "prefs"]


@pytest.mark.parametrize(
    ("shell", "registration"),
    [("zsh", "compdef _plait_completion plait"), ("fish", "--command plait")],
)
def test_zsh_and_fish_get_a_script_whose_question_is_answered(plait, laptop, shell, registration):
    script = plait("completion", shell).out
    assert registration in script and f"_PLAIT_COMPLETE={shell}_complete" in script
    # zsh names the word to complete by its number, and fish by its text.
    typed = {"COMP_WORDS": "plait conf", "COMP_CWORD": "1" if shell == "zsh" else "conf"}
    with spawn(laptop, _PLAIT_COMPLETE=f"{shell}_complete", **typed) as asked:
        assert "conflicts" in re.split(r"[,\s]", asked.communicate(timeout=60)[0])
