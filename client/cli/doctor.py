"""`plait doctor`: what is wrong, and how to mend it."""

import sys
from collections.abc import Iterator
from importlib import metadata

import click

from plait.client.checks import Finding, files, members, network
from plait.client.cli.common import Run, command, paint, safe
from plait.client.device import connect
from plait.client.errors import NotRunningError, PlaitError

_COLOURS = {"ok": "green", "skipped": None, "warning": "yellow", "failed": "red"}
_STATUS_TIMEOUT_S = 10
# Longer than the daemon tries to reach a member.
_MEMBER_TIMEOUT_S = 60


@command("doctor", examples=["plait doctor", "plait doctor --json"])
def doctor(run: Run) -> None:
    """Check this device and its network, and give remedies.

    The exit code is 1 if a check failed and 4 if the daemon is not running. Warnings leave it 0.
    """
    findings: list[Finding] = []

    def add(finding: Finding) -> None:
        findings.append(finding)
        if not run.json:
            _show(finding)

    for finding in files.check_files(files.files_of(run.home)):
        add(finding)
    running = True
    try:
        for finding in _check_daemon(run.home):
            add(finding)
    except PlaitError as error:
        running = not isinstance(error, NotRunningError)
        add(_daemon_failure(error))
    ok = all(finding.result != "failed" for finding in findings)
    run.printed_json({"ok": ok, "checks": [finding._asdict() for finding in findings]})
    if not ok:
        click.get_current_context().exit(1 if running else 4)


def _check_daemon(home: str | None) -> Iterator[Finding]:
    with connect(home, timeout=_STATUS_TIMEOUT_S) as client:
        status = client.status()
    detail = f"plait {status.version} runs as {status.device.name}"
    if status.version == (installed := metadata.version("plait")):
        yield Finding("daemon", "ok", detail)
    else:
        remedy = f"This command is plait {installed}. After an upgrade, restart the daemon."
        yield Finding("daemon", "warning", detail, remedy)
    for warning in status.warnings:
        yield Finding("daemon", "warning", warning, "`plait verify` and the log tell more.")
    yield from network.check_listener(status)
    yield from network.check_multicast(status)
    yield from members.check_databases(status)
    yield from members.check_static_peers(status)
    with connect(home, timeout=_MEMBER_TIMEOUT_S) as client:
        yield from members.check_members(client, status)


def _daemon_failure(error: PlaitError) -> Finding:
    cause, _, remedy = error.message.rpartition("\n")
    if not cause:
        cause, remedy = remedy, "Read its log, and restart it: `systemctl --user restart plait`."
    return Finding("daemon", "failed", cause.removesuffix("."), remedy)


def _show(finding: Finding) -> None:
    result = paint(f"{finding.result:<8}", _COLOURS[finding.result])
    sys.stdout.write(f"{result} {safe(finding.check)}: {safe(finding.detail)}\n")
    if finding.remedy:
        sys.stdout.write(f"{'':<8} {safe(finding.remedy)}\n")
    sys.stdout.flush()
