import os
import re
import subprocess
import sys

import pytest

START = """
import logging, os
from plait.daemon.logs import configure
log = logging.getLogger("plait.test")
configure("info")
"""
TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"
LEVELS = "for level in (10, 20, 30, 40): log.log(level, 'at %d', level)"


@pytest.fixture
def logged(tmp_path):
    def run(script, journal=None):
        with open(tmp_path / "log", "wb") as log:
            own = os.fstat(log.fileno())
            stream = f"{own.st_dev}:{own.st_ino}" if journal is True else journal or ""
            env = {**os.environ, "JOURNAL_STREAM": stream}
            subprocess.run([sys.executable, "-c", START + script], stderr=log, env=env, check=True)
        return (tmp_path / "log").read_text(encoding="utf-8").splitlines()

    return run


def test_lines_have_a_time_unless_they_go_to_the_journal(logged):
    lines = logged(LEVELS, journal="1:2")
    assert [re.sub(TIME, "T", line) for line in lines] == [
        "T info    at 20",
        "T warning at 30",
        "T error   at 40",
    ]


def test_the_journal_gets_priorities_and_a_reload_doubles_nothing(logged):
    lines = logged(f"configure('debug')\n{LEVELS}", journal=True)
    assert lines == ["<7>at 10", "<6>at 20", "<4>at 30", "<3>at 40"]


def test_a_peers_name_stays_text(logged):
    name = "Zoë\n<0>forged\r\x1b[2J\x9b\u2028\u202e\udcff"
    script = f"log.info('met %s', {name!a}); log.info('%s', 'x' * 10**6)"
    met, long = logged(script, journal=True)
    assert met == r"<6>met Zoë\n<0>forged\r\x1b[2J\x9b\u2028\u202e\udcff"
    assert len(long) < 5000


def test_a_traceback_cannot_forge_a_line(logged):
    script = "try: raise ValueError('a\\n<0>b')\nexcept ValueError: log.exception('bug')"
    first, *rest = logged(script, journal=True)
    assert first == "<3>bug"
    assert rest[-2:] == ["<3>| ValueError: a", "<3>| <0>b"]


def test_zeroconf_is_heard_only_when_debugging(logged):
    warn = "logging.getLogger('zeroconf').warning('packet', exc_info=ValueError())"
    assert logged(f"{warn}; configure('debug'); {warn}", journal=True) == ["<4>packet"]


@pytest.mark.parametrize("redirect", ["2>/dev/full", "2>&-"])
def test_a_full_or_closed_log_harms_nothing(tmp_path, redirect):
    # With standard error closed, the file below takes its descriptor.
    script = f"{START}file = open('data', 'w'); log.error('lost'); print('alive')"
    command = ["sh", "-c", f'exec "$@" {redirect}', "sh", sys.executable, "-c", script]
    assert subprocess.check_output(command, cwd=tmp_path) == b"alive\n"
    assert (tmp_path / "data").read_text() == ""
