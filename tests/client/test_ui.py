"""The dashboard's server. The page itself is tested in `tests/browser`."""

import json
import os
import pty
import re
import subprocess
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from plait.client.ui import api
from plait.client.ui.server import Server
from plait.protocol.control.methods import METHODS
from tests.browser.serving import dashboard
from tests.daemons import BIN, wait_for


class Page:
    def __init__(self, url):
        _, self.host, self.base, _, _ = urlsplit(url)

    def request(self, path, body=None, **headers):
        headers = {"Host": self.host, "Origin": body and f"http://{self.host}"} | headers
        connection = HTTPConnection(self.host, timeout=30)
        given = {name: value for name, value in headers.items() if value}
        connection.request("POST" if body else "GET", path, body, given)
        with connection.getresponse() as response:
            return response.status, response.headers, response.read()

    def call(self, method, **params):
        body = json.dumps({"method": method, "params": params})
        return json.loads(self.request(self.base + "call", body)[2])


@pytest.fixture
def laptop(start):
    daemon = start("laptop")
    daemon.call("db.create", name="notes")
    return daemon


@pytest.fixture
def page(laptop):
    with dashboard(laptop) as url:
        yield Page(url)


def test_it_binds_loopback_with_a_new_token_each_time():
    with Server(None, 0) as first, Server(None, 0) as second:
        assert first.socket.getsockname()[0] == "127.0.0.1"
        assert first.token != second.token
        assert len(first.token) >= 32


def test_a_request_needs_the_token_the_host_and_the_origin(page):
    body = '{"method": "db.list"}'
    call = page.base + "call"
    assert b"notes" in page.request(call, body)[2]
    port = page.host.partition(":")[2]
    refused = [
        page.request("/"),
        page.request("/app.js"),
        page.request("/call", body),
        page.request(page.base[:-2] + "/call", body),
        page.request(page.base, Host=f"other.invalid:{port}"),
        page.request(page.base, Origin="http://other.invalid"),
        page.request(call, body, Host="other.invalid", Origin="http://other.invalid"),
        page.request(call, body, Origin="http://127.0.0.1"),
        page.request(call, body, Origin="null"),
        page.request(call, body, Origin=None),
    ]
    for status, _, answer in refused:
        assert status == 403
        assert b"notes" not in answer and page.base[1:-1].encode() not in answer


def test_only_listed_methods_reach_the_daemon(page):
    assert METHODS.keys() >= api.METHODS
    for method in METHODS.keys() - api.METHODS:
        assert page.call(method, db="notes")["error"]["kind"] == "forbidden"
    assert not api.METHODS & {"commit", "invite", "member.set", "db.leave", "entry.add"}


def test_bad_requests_are_refused_and_the_server_goes_on(page):
    for body in [
        "{",
        "[]",
        b'{"method": "\xff"}',
        '{"method": "get", "params": {"a":' + "[" * 9999,
    ]:
        assert page.request(page.base + "call", body)[0] == 400
    assert page.request(page.base + "call", "x", **{"Content-Length": "9999999"})[0] == 413
    assert page.request(page.base + "../server.py")[0] == 404
    assert page.call("get", db="notes", store="s", key="k")["error"]["kind"] == "not_found"


def test_every_asset_is_served_from_here_under_a_strict_policy(page):
    waiting, seen = {""}, set()
    while waiting:
        seen.add(name := waiting.pop())
        status, headers, body = page.request(page.base + name)
        assert status == 200, name
        policy = headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "unsafe" not in policy
        waiting |= set(re.findall(r'(?:src=|href=|from )"(?:\./)?([^"]+)"', body.decode())) - seen
    assert {"app.js", "graph.js", "views.css"} < seen


def test_values_reach_the_page_as_exact_text(laptop, page):
    for key, value in {"big": 2**70 + 1, "float": 1.0, "long": "x" * 999, "text": "1"}.items():
        laptop.put("notes", "s", key, value)
    items = page.call("scan", db="notes", store="s")["result"]["items"]
    assert [item["value"] for item in items] == [
        {"kind": "integer", "text": "1180591620717411303425", "cut": False},
        {"kind": "float", "text": "1.0", "cut": False},
        {"kind": "text", "text": '"' + "x" * 199, "cut": True},
        {"kind": "text", "text": '"1"', "cut": False},
    ]


def test_a_taken_port_and_a_stopped_daemon_are_named(laptop, page):
    command = [BIN / "plait", "ui", "--home", laptop.home, "--port", page.host.partition(":")[2]]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert (done.returncode, "--port" in done.stderr) == (1, True)
    laptop.stop()
    assert subprocess.run(command, capture_output=True, timeout=30).returncode == 4
    assert page.call("status")["error"]["kind"] == "not_running"


def test_the_browser_gets_the_token_in_a_private_file_and_not_in_its_arguments(laptop, tmp_path):
    browser, arguments = tmp_path / "browser", tmp_path / "arguments"
    browser.write_text(f'#!/bin/sh\necho "$@" > {arguments}\n')
    browser.chmod(0o700)
    environment = os.environ | {"BROWSER": str(browser), "DISPLAY": "none"}
    ours, theirs = pty.openpty()
    command = [BIN / "plait", "ui", "--home", laptop.home]
    with open(ours) as terminal, subprocess.Popen(command, stdout=theirs, env=environment) as ui:
        try:
            os.close(theirs)
            url = terminal.readline().strip()
            given = wait_for(lambda: arguments.exists() and arguments.read_text().strip())
            launcher = Path(given.removeprefix("file://"))
            assert Page(url).base not in given
            assert url in launcher.read_text()
            assert launcher.stat().st_mode & 0o777 == 0o600
        finally:
            ui.terminate()
    assert not launcher.exists()
