"""`plait doctor` on real daemons. Multicast is checked only inside network namespaces."""

import json
import shlex
import signal
import subprocess

import pytest

from plait.client.checks import members
from plait.client.device import connect
from tests.daemon import namespaces
from tests.daemon.namespaces import tool
from tests.daemons import BIN, wait_for

lan = namespaces.lan


class Report:
    def __init__(self, home, prefix=()):
        command = [*prefix, BIN / "plait", "doctor", "--home", home, "--json"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.stderr == ""
        self.code = done.returncode
        answer = json.loads(done.stdout)
        assert answer["ok"] == (self.code == 0)
        self.checks = {each["check"]: each for each in answer["checks"]}
        self.results = {name: each["result"] for name, each in self.checks.items()}
        for each in answer["checks"]:
            assert bool(each["remedy"]) == (each["result"] in ("warning", "failed"))


def test_a_healthy_pair_then_a_paused_database_and_a_member_that_is_off(start):
    laptop, phone = start("laptop"), start("phone")
    laptop.call("db.create", name="notes")
    laptop.admit(phone, "notes")
    laptop.home.chmod(0o700)
    report = Report(laptop.home)
    assert report.code == 0
    del report.results["disk"]
    assert report.results == {
        "settings": "ok",
        "key": "ok",
        "store": "ok",
        "daemon": "ok",
        "listener": "warning",
        "multicast": "skipped",
        "member phone": "ok",
    }

    with connect(laptop.home) as client:
        status = client.status()
        status.version = "99.0"
        [finding] = members.check_members(client, status)
    assert finding.result == "warning"
    assert "upgrade the older" in finding.remedy

    phone.stop()
    laptop.call("sync.pause", db="notes")
    report = Report(laptop.home)
    assert (report.code, report.results["member phone"]) == (1, "failed")
    assert "plait peer add" in report.checks["member phone"]["remedy"]
    assert "plait sync resume notes" in report.checks["database notes"]["remedy"]


def test_a_revoked_device_is_told_and_no_longer_checked(start):
    laptop, phone = start("laptop"), start("phone")
    laptop.call("db.create", name="notes")
    laptop.admit(phone, "notes")
    laptop.call("member.set", db="notes", device=phone.id, role="revoked")
    wait_for(lambda: Report(phone.home).results.get("database notes") == "failed")
    assert "member phone" not in Report(laptop.home).results


def test_files_are_checked_with_no_daemon_and_the_remedies_work(new_daemon):
    daemon = new_daemon("my laptop").start()
    daemon.stop(signal.SIGKILL)
    (daemon.home / "config.toml").write_text("discovery = 1")
    for path in (daemon.home, daemon.home / "store", daemon.home / "device.key"):
        path.chmod(0o755)
    report = Report(daemon.home)
    assert report.code == 4
    assert [report.results[name] for name in ("settings", "key", "daemon")] == ["failed"] * 3
    assert "run `plaitd`" in report.checks["daemon"]["remedy"]
    for check in ("key", "store"):
        subprocess.run(shlex.split(report.checks[check]["remedy"].split("`")[1]), check=True)
        assert Report(daemon.home).results[check] == "ok"


def test_the_report_is_plain_text(tmp_path):
    command = [BIN / "plait", "doctor", "--home", tmp_path / "a\x1b[2J\nok"]
    lines = subprocess.run(command, capture_output=True, text=True).stdout.splitlines()
    assert all(line.isprintable() for line in lines)
    assert lines[-2].startswith("failed   daemon: the daemon is not running")
    assert lines[-1].lstrip().startswith("Start it with")


@pytest.mark.parametrize(("size", "result"), [("8m", "failed"), ("100m", "warning"), ("1g", "ok")])
def test_disk_space(lan, tmp_path, size, result):
    mount = f'mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@"'
    prefix = [*lan.host().prefix, tool("unshare"), "--mount", "sh", "-c", mount, tmp_path]
    assert Report(tmp_path / "home", prefix).results["disk"] == result


def test_multicast_and_the_listener_behind_a_firewall(lan, start):
    host = lan.host("10.0.0.1/24")
    host.link_local()
    home = start("laptop", network=(), prefix=host.prefix).home
    report = Report(home, host.prefix)
    assert report.checks["multicast on eth0"]["detail"] == "the daemon answers over IPv4 and IPv6"
    assert (report.code, report.results["listener"]) == (0, "ok")

    rules = "udp dport 5353 drop; tcp dport 7524 reject with tcp reset;"
    chain = f"chain incoming {{ type filter hook input priority 0; {rules} }};"
    host.run(tool("nft"), f"table inet firewall {{ {chain} }}")
    report = Report(home, host.prefix)
    assert report.code == 1
    assert "UDP port 5353" in report.checks["multicast on eth0"]["remedy"]
    assert "TCP port 7524" in report.checks["listener"]["remedy"]


def test_no_network_and_a_silent_static_peer(lan, start):
    host = lan.host(plugged=False)
    daemon = start("laptop", "--peer", "127.0.0.1:9", network=(), prefix=host.prefix)
    wait_for(lambda: any(peer["last_error"] for peer in daemon.call("status")["peers"]))
    report = Report(daemon.home, host.prefix)
    assert report.results["multicast"] == "failed"
    assert report.results["peer 127.0.0.1:9"] == "warning"
