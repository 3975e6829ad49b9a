"""The manual's page on embedded use is true."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import plait.core

DOCS = Path(__file__).parents[2] / "docs"


def code_blocks(page, language):
    text = (DOCS / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_the_examples_run_with_no_event_loop_or_network(tmp_path):
    blocks = code_blocks("embedded.md", "python")
    assert len(blocks) == 3
    epilogue = "import sys; assert not {'trio', 'asyncio', 'zeroconf'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", "\n".join([*blocks, epilogue])], cwd=tmp_path, check=True)
    assert (tmp_path / "store" / "FORMAT").exists()


def public_rows():
    table = (DOCS / "embedded.md").read_text().partition("## Public names")[2]
    rows = re.findall(r"^\| (`.*?) \|(.*)\|$", table, re.MULTILINE)
    return {name: members for names, members in rows for name in re.findall(r"`(\w+)`", names)}


def test_the_page_lists_exactly_the_public_names():
    assert sorted(public_rows()) == sorted(plait.core.__all__)


@pytest.mark.parametrize(
    "name", ["Storage", "Database", "Transaction", "DeviceKey", "EntryBuilder"]
)
def test_the_page_lists_each_method_with_its_parameters(name):
    methods = inspect.getmembers(getattr(plait.core, name), inspect.isroutine)
    assert dict(re.findall(r"`(\w+)\((.*?)\)`", public_rows()[name])) == {
        method: ", ".join(p for p in inspect.signature(function).parameters if p != "self")
        for method, function in methods
        if not method.startswith("_")
    }
