"""Hosts on a bridge, each in a network namespace of its own, with no way out to a real network.

A test module gets the fixture with `lan = namespaces.lan`. A namespace lives as long as the process
that holds it, and that ends with the tests, so nothing is left behind. Without root, all of them
sit in one user namespace.
"""

import json
import os
import shutil
import subprocess

import pytest

from tests.daemons import wait_for

SEARCH_PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/sbin"])
IS_ROOT = os.geteuid() == 0


def unavailable(reason):
    """Skip the test, but never in CI, where a skipped test would pass for one that ran."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def tool(name):
    return shutil.which(name, path=SEARCH_PATH) or unavailable(f"{name} is not installed")


class Namespace:
    """`prefix` goes before a command that is to run inside."""

    def __init__(self, command):
        self._holder = subprocess.Popen(
            [*command, "sh", "-c", "echo && exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        if not self._holder.stdout.readline():
            reason = self._holder.communicate()[1].decode().strip()
            unavailable(f"this system forbids network namespaces: {reason}")
        self.pid = self._holder.pid
        user = () if IS_ROOT else ("--user", "--preserve-credentials")
        self.prefix = (tool("nsenter"), f"--target={self.pid}", *user, "--net")
        self._processes = []

    def run(self, *command, check=True, **options):
        done = subprocess.run(
            [*self.prefix, *command], capture_output=True, text=True, timeout=90, **options
        )
        assert not (check and done.returncode), f"{command} failed:\n{done.stdout}{done.stderr}"
        return done

    def spawn(self, *command, **options):
        """Start a process that is killed when the test ends."""
        self._processes.append(subprocess.Popen([*self.prefix, *command], **options))
        return self._processes[-1]

    def ip(self, *lines):
        self.run(tool("ip"), "-batch", "-", input="\n".join(lines))

    def set_option(self, name, value):
        self.run("sh", "-c", f"echo {value} > /proc/sys/net/{name}")

    def close(self):
        for process in self._processes:
            with process:
                process.kill()
        self._holder.communicate()


class Host(Namespace):
    """It has one interface, `eth0`, whose cable ends in a port of the switch."""

    def __init__(self, switch, port):
        super().__init__([*switch.prefix, tool("unshare"), "--net"])
        self._switch = switch
        self._port = port

    def set_addresses(self, *addresses):
        """Replace all addresses but the link-local one."""
        added = (f"address add {address} dev eth0" for address in addresses)
        self.ip("address flush dev eth0 scope global", *added)

    def link_local(self):
        def ready():
            command = ("-json", "-6", "address", "show", "eth0", "scope", "link", "-tentative")
            links = json.loads(self.run(tool("ip"), *command).stdout)
            return [each["local"] for link in links for each in link["addr_info"] if each]

        return wait_for(ready, what="a link-local address")[0]

    def plug(self):
        self._switch.ip(f"link set {self._port} master switch up")

    def unplug(self):
        """The host loses its carrier, and keeps its addresses."""
        self._switch.ip(f"link set {self._port} down")

    def cut_upstream(self):
        """Packets stop, and the host sees no sign of it. `plug` mends it."""
        self._switch.ip(f"link set {self._port} nomaster")


class Lan:
    def __init__(self):
        tool("ip")
        user = () if IS_ROOT else ("--user", "--map-root-user")
        self._switch = Namespace([tool("unshare"), *user, "--net"])
        self._switch.ip("link add name switch type bridge mcast_snooping 0", "link set switch up")
        self._hosts = []

    def host(self, *addresses, ipv6=True, plugged=True, check_doubles=False):
        """A new host. With `check_doubles`, its IPv6 addresses take a second or two to be ready."""
        port = f"port{len(self._hosts)}"
        host = Host(self._switch, port)
        self._hosts.append(host)
        self._switch.ip(f"link add {port} type veth peer name eth0 netns {host.pid}")
        host.set_option("ipv6/conf/eth0/disable_ipv6", int(not ipv6))
        host.set_option("ipv6/conf/eth0/accept_dad", int(check_doubles))
        host.ip("link set lo up", "link set eth0 up")
        host.set_addresses(*addresses)
        if plugged:
            host.plug()
        return host

    def close(self):
        for namespace in (*self._hosts, self._switch):
            namespace.close()


@pytest.fixture
def lan():
    network = Lan()
    yield network
    network.close()
