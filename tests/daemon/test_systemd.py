"""The units, as systemd's own tools read them, and the daemon as systemd would run it."""

import functools
import grp
import os
import re
import signal
import socket
import stat
import subprocess
import tempfile
from importlib import resources

import pytest
import trio

from plait.daemon.notify import Notifier
from tests.daemon import namespaces
from tests.daemon.namespaces import tool
from tests.daemons import BIN, LOOPBACK, Rpc, wait_for

lan = namespaces.lan

KINDS = ("user", "system")
# Enough entries for the daemon to check their signatures in worker processes.
BULK_ENTRIES = 3000


def setting(kind, name):
    unit = resources.files("plait.systemd").joinpath(kind, "plait.service").read_text()
    return re.findall(rf"(?m)^{name}=(.*)$", unit)


def analyze(*arguments, **options):
    command = [tool("systemd-analyze"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, **options)


def rendered(kind, folder):
    command = [BIN / "plait", "service", "show", *(["--system"] if kind == "system" else [])]
    (folder / "plait.service").write_bytes(subprocess.check_output(command))
    return folder / "plait.service"


@pytest.mark.parametrize("kind", KINDS)
def test_the_unit_passes_verify_with_no_remark(kind, tmp_path):
    unit = rendered(kind, tmp_path)
    env = {"HOME": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path)}
    done = analyze("verify", f"--{kind}", "--man=no", unit, env=env)
    assert done.returncode == 0, done.stderr
    assert "plait" not in done.stdout + done.stderr


def test_the_system_unit_is_exposed_no_more_than_two(tmp_path):
    done = analyze("security", "--offline=true", rendered("system", tmp_path))
    assert float(re.search(r"exposure level for plait.service: ([\d.]+)", done.stdout)[1]) <= 2.0


class Manager:
    """systemd's end of the notify socket."""

    def __init__(self, address):
        self.env = {**os.environ, "NOTIFY_SOCKET": address}
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(re.sub("^@", "\0", address))
        self.socket.settimeout(30)
        self.heard = []

    def expect(self, start):
        """Read until a line starts so, and return that line."""
        for _ in range(1000):
            lines = self.socket.recv(4096).decode().split("\n")
            self.heard += lines
            for line in lines:
                if line.startswith(start):
                    return line
        pytest.fail(f"no {start} among {set(self.heard)}")


@pytest.fixture
def manager():
    with tempfile.TemporaryDirectory(prefix="plait-") as folder:
        made = Manager(f"{folder}/notify")
        with made.socket:
            yield made


def test_ready_status_reload_and_stop(manager, new_daemon):
    daemon = new_daemon("laptop")
    daemon.home.mkdir()
    config = daemon.home / "config.toml"
    config.write_text('name = "before"')
    with open(f"{daemon.home}.log", "wb") as log:
        stream = os.fstat(log.fileno())
        env = {**manager.env, "JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        command = [BIN / "plaitd", "--home", daemon.home, *LOOPBACK]
        daemon.process = subprocess.Popen(command, env=env, stderr=log)
    manager.expect("READY=1")
    daemon.rpc = daemon.connect()
    daemon.call("db.create", name="notes")
    while "1 database" not in manager.expect("STATUS="):
        pass

    def reload(text):
        config.write_text(text)
        daemon.process.send_signal(signal.SIGHUP)
        manager.expect("MONOTONIC_USEC=")
        assert manager.heard[-2] == "RELOADING=1"
        manager.expect("READY=1")
        return daemon.call("status")["device"]["name"]

    # The daemon's own address is one that this test may dial.
    own = daemon.call("status")["listen"][0]
    assert reload(f'name = "after"\npeers = ["{own}"]') == "after"
    assert daemon.call("peer.list")["peers"] == [{"address": own, "source": "settings"}]
    assert reload('name = "never"\ncolour = 1') == "after"
    assert re.search(r"(?m)^<[34]>.*config\.toml: unknown setting 'colour'", daemon.log)

    assert daemon.stop() == 0
    manager.expect("STOPPING=1")
    assert "WATCHDOG=1" not in manager.heard
    assert all(re.match(r"<[2-7]>(?!\d{4}-)", line) for line in daemon.log.splitlines())


def test_the_daemon_feeds_the_watchdog(manager, start):
    start("laptop", env={**manager.env, "WATCHDOG_USEC": "300000"})
    for _ in range(3):
        manager.expect("WATCHDOG=1")


async def test_the_watchdog_beats_from_the_loop_and_only_for_its_process(
    monkeypatch, autojump_clock
):
    manager = Manager(f"@plait-test-{os.getpid()}")
    monkeypatch.setenv("NOTIFY_SOCKET", manager.env["NOTIFY_SOCKET"])
    monkeypatch.setenv("WATCHDOG_USEC", "60000000")
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    notifier = Notifier()
    with manager.socket:
        await notifier.feed_watchdog()
        monkeypatch.setenv("WATCHDOG_PID", str(os.getpid()))
        with trio.move_on_after(59):
            await notifier.feed_watchdog()
        notifier.status("a\nREADY=1")
        manager.expect("STATUS=")
    assert manager.heard == ["WATCHDOG=1"] * 3 + [r"STATUS=a\nREADY=1"]
    notifier.stopping()


def test_no_restart_follows_a_failure_that_it_cannot_mend(start, tmp_path):
    def exit_code(home, *flags):
        command = [BIN / "plaitd", "--home", home, *LOOPBACK, *flags]
        return subprocess.run(command, capture_output=True, timeout=60).returncode

    daemon = start("laptop")
    (tmp_path / "config.toml").write_text("colour = 1")
    codes = [exit_code(tmp_path, "--colour"), exit_code(daemon.home), exit_code(tmp_path)]
    daemon.stop()
    (daemon.home / "store/CURRENT").write_text("damaged")
    codes.append(exit_code(daemon.home))
    assert codes == [2, 73, 78, 65]
    for kind in KINDS:
        assert setting(kind, "RestartPreventExitStatus") == [" ".join(map(str, sorted(codes)))]


def test_the_system_units_variables_place_the_files_and_a_group_gets_the_socket(new_daemon):
    daemon = new_daemon("hub")
    root = daemon.home
    for folder in ("S/plait", "E/plait", "t/plait"):
        (root / folder).mkdir(parents=True)
    (root / "t/plait").chmod(int(setting("system", "RuntimeDirectoryMode")[0], 8))
    group = grp.getgrgid(1 if namespaces.IS_ROOT else os.getgid())
    (root / "E/plait/config.toml").write_text(f'socket_group = "{group.gr_name}"')
    assignments = setting("system", "Environment")[0].replace("%", f"{root}/").split()
    env = dict(assignment.split("=") for assignment in assignments)
    with open(f"{root}.log", "wb") as log:
        command = [BIN / "plaitd", *LOOPBACK]
        daemon.process = subprocess.Popen(command, env=env, stderr=log, umask=0o077)
    path = root / "t/plait/control.sock"
    wait_for(lambda: not subprocess.run([BIN / "plait", "list"], env=env).returncode)
    with Rpc(path) as rpc:
        assert rpc.call("db.list") == {"databases": []}
    assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_gid) == (0o660, group.gr_gid)
    assert stat.S_IMODE(path.parent.stat().st_mode) == 0o755
    assert (root / "S/plait/device.key").exists()


@functools.cache
def calls_in(group):
    if not group.startswith("@"):
        return {group}
    _, *lines = map(str.strip, analyze("syscall-filter", group, check=True).stdout.splitlines())
    return set().union(*(calls_in(line) for line in lines if line and not line.startswith("#")))


def allowed_calls(kind):
    allowed = set()
    for line in setting(kind, "SystemCallFilter"):
        calls = set().union(*map(calls_in, line.removeprefix("~").split()))
        allowed = allowed - calls if line.startswith("~") else allowed | calls
    return allowed


def test_a_full_run_stays_within_the_filters(lan, new_daemon, tmp_path):
    """Traces start, discovery, a join, workers, a new address, a reload and the stop."""
    here, there = lan.host("10.0.0.1/24"), lan.host("10.0.0.2/24")
    laptop = new_daemon("laptop").start(network=(), prefix=there.prefix)
    laptop.call("db.create", name="notes")
    for _ in range(BULK_ENTRIES // 100):
        for key in map(str, range(100)):
            op = {"op": "increment", "store": "counts", "key": key, "value": 1}
            laptop.rpc.send("commit", db="notes", ops=[op])
        for _ in range(100):
            laptop.rpc.result()

    hub = new_daemon("hub")
    hub.home.mkdir()
    group = grp.getgrgid(0).gr_name
    (hub.home / "config.toml").write_text(f'socket_group = "{group}"')
    # With -D the daemon stays this test's child, and gets its signals.
    strace = (tool("strace"), "-D", "-f", "-s0", "-o", tmp_path / "trace")
    hub.start(network=(), prefix=(*here.prefix, *strace))
    wait_for(lambda: hub.call("nearby")["devices"])
    laptop.admit(hub, "notes")
    hub.put("notes", "prefs", "theme", "dark")
    hub.call("peer.add", address="localhost:9")
    assert hub.call("db.verify", db="notes")["ok"]
    here.set_addresses("10.0.0.3/24")
    wait_for(lambda: "10.0.0.3" in str(laptop.call("nearby")))
    hub.process.send_signal(signal.SIGHUP)
    hub.call("status")
    assert hub.stop() == 0
    end = rf"(?m)^{hub.process.pid} +\+\+\+ exited"
    trace = wait_for(lambda: re.search(end, (tmp_path / "trace").read_text())).string

    calls = set(re.findall(r"(?m)^\d+ +(\w+)\(", trace))
    families = set(re.findall(r" socket\((AF_\w+)", trace))
    assert len(re.findall(rf'execve\("{re.escape(str(BIN))}/python', trace)) >= 1
    assert {"accept4", "fdatasync"} <= calls
    for kind in KINDS:
        assert "reboot" not in allowed_calls(kind)
        assert calls - allowed_calls(kind) == set()
        assert families == set(setting(kind, "RestrictAddressFamilies")[0].split())
    # These two are what MemoryDenyWriteExecute refuses.
    assert not re.findall(r"mmap\(.*PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC", trace)
