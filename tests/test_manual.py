"""Types the commands of the README and the guide on two new hosts, and checks the links."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from plait.protocol.control.methods import METHODS
from tests.daemon import namespaces
from tests.daemons import BIN, wait_for

lan = namespaces.lan

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def steps(page):
    """Each command with its host and the lines shown under it."""
    found = []
    for line in "".join(blocks(page, "console")).splitlines():
        if typed := re.fullmatch(r"(\w+)\$ +(.*)", line):
            found.append((*typed.groups(), []))
        else:
            found[-1][2].append(line)
    return found


def shows(output, expected):
    """Whether each expected line is in the output. `…` stands for any text."""
    lines = [" ".join(line.split()) for line in output.splitlines()]
    patterns = (".*".join(re.escape(part.strip()) for part in each.split("…")) for each in expected)
    return all(any(re.fullmatch(pattern, line) for line in lines) for pattern in patterns)


class Terminal:
    def __init__(self, host, name, folder):
        self.host, self.name = host, name
        folder.mkdir()
        path = os.pathsep.join([str(BIN), os.environ["PATH"]])
        self.options = {"cwd": folder, "env": {"HOME": str(folder), "PATH": path}}

    def type(self, command, check=True):
        return self.host.run("bash", "-c", command, check=check, **self.options)

    def start(self, command):
        named = f"hostname {self.name} && exec {command}"
        self.host.spawn(
            "unshare", "--uts", "bash", "-c", named, stderr=subprocess.DEVNULL, **self.options
        )
        wait_for(lambda: self.type("plait status", check=False).returncode == 0)


@pytest.mark.parametrize("name", ["README.md", "docs/guide.md"])
def test_the_commands_work_as_written(lan, tmp_path, name):
    terminals = {
        host: Terminal(lan.host(f"10.0.0.{number}/24"), host, tmp_path / host)
        for number, host in enumerate(["laptop", "phone"], 1)
    }
    printed = {}
    for host, command, expected in steps(ROOT / name):
        terminal = terminals[host]
        for word, text in printed.items():
            command = command.replace(word, text)
        if command.endswith(" &"):
            terminal.start(command.removesuffix(" &"))
        elif expected:
            # A person types more slowly than a write travels.
            wait_for(
                lambda t=terminal, c=command, e=expected: shows(t.type(c, check=False).stdout, e),
                what=f"`{command}` to show {expected}",
            )
        else:
            output = terminal.type(command).stdout.strip()
            if command.startswith("plait invite"):
                printed["TICKET"] = output
            elif command.startswith("plait put"):
                printed["ENTRY"] = output
    assert "TICKET" in printed
    for program in blocks(ROOT / name, "python"):
        terminal.host.run(sys.executable, "-c", program, **terminal.options)
        assert terminal.type("plait get notes people ada --path city").stdout == "London\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", page.read_text())
    ):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page_and_the_socket_page_every_method():
    assert [
        page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()
    ] == []
    text = (ROOT / "docs" / "control-socket.md").read_text()
    assert [method for method in METHODS if f"`{method}`" not in text] == []
