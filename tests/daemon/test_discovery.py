"""Discovery by itself, with real mDNS between network namespaces."""

import json
import signal
import subprocess
import sys
from ipaddress import ip_address, ip_interface

import pytest

from plait.config.interfaces import Address, Interface, accepts, best_first
from plait.daemon import sightings
from plait.daemon.sightings import Sighting, Sightings
from tests.daemon import namespaces
from tests.daemons import wait_for

lan = namespaces.lan

A, B, C = "aa" * 32, "bb" * 32, "cc" * 32

# SIGUSR1 moves the clock that counts sleep an hour on, as waking does.
FINDER = """
import json, signal, sys, trio
from plait.daemon import discovery, logs, network

def say(*event):
    print(json.dumps(event), flush=True)

async def main(device_id, host, port):
    logs.configure("debug")
    finder = discovery.Discovery(
        bytes.fromhex(device_id), (host, int(port)), 1,
        lambda found, addresses: say(found.hex(), addresses), lambda: say("network", None),
    )
    async with trio.open_nursery() as nursery:
        nursery.start_soon(finder.run)
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGUSR1) as signals:
            while await anext(signals) == signal.SIGUSR1:
                network._clock_s = lambda clock=network._clock_s: clock() + 3600
        nursery.cancel_scope.cancel()

trio.run(main, *sys.argv[1:])
"""

ANNOUNCER = """
import json, socket, sys, time, zeroconf
responder = zeroconf.Zeroconf(interfaces=["10.0.0.2"])
raw = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
raw.bind(("10.0.0.2", 0))
for _ in range(60):
    raw.sendto(b"\\0\\0\\x84\\0" + b"\\xc0" * 40, ("224.0.0.251", 5353))
    for name, text, hosts, port in json.loads(sys.argv[1]):
        record = zeroconf.ServiceInfo(
            "_plait._tcp.local.", f"{name}._plait._tcp.local.", port=port, properties=text,
            server=f"{name}.local.", parsed_addresses=hosts,
        )
        responder.send(responder.generate_service_broadcast(record, None))
    time.sleep(0.5)
"""


class Finder:
    def __init__(self, folder, host, device_id, listen):
        self._events, self._log = folder / "events", folder / "log"
        with self._events.open("w") as events, self._log.open("w") as log:
            command = (sys.executable, "-c", FINDER, device_id, *map(str, listen))
            self.process = host.spawn(*command, stdout=events, stderr=log)

    @property
    def log(self):
        return self._log.read_text()

    def reports(self, subject):
        assert self.process.poll() in (None, 0), self.log
        events = map(json.loads, self._events.read_text().split("\n")[:-1])
        return [news for about, news in events if about == subject]

    def wait_until_at(self, device_id, *addresses):
        expected = [[list(address) for address in addresses]]
        try:
            wait_for(lambda: self.reports(device_id)[-1:] == expected, 20)
        except AssertionError:
            pytest.fail(f"expected {expected}, heard {self.reports(device_id)}\n{self.log}")

    def stop(self):
        self.process.terminate()
        assert self.process.wait(10) == 0
        assert "Traceback" not in self.log


@pytest.fixture
def find(tmp_path_factory):
    def start(host, device_id, listen=("::", 7000)):
        return Finder(tmp_path_factory.mktemp("finder"), host, device_id, listen)

    return start


def test_devices_meet_follow_a_new_address_and_say_goodbye(lan, find):
    one, two = lan.host("10.0.0.1/24", ipv6=False), lan.host("10.0.0.2/24", ipv6=False)
    a, b = find(one, A), find(two, B, ("::", 7001))
    a.wait_until_at(B, ("10.0.0.2", 7001))
    b.wait_until_at(A, ("10.0.0.1", 7000))
    two.set_addresses("10.0.0.3/24")
    a.wait_until_at(B, ("10.0.0.3", 7001))
    assert b.reports("network")
    b.stop()
    a.wait_until_at(B)
    assert a.reports(A) == b.reports(B) == a.reports("network") == []


def test_only_what_the_listener_accepts_is_announced(lan, find):
    one, two = lan.host("10.0.0.1/24", "fd00::1/64"), lan.host("10.0.0.2/24", "fd00::2/64")
    a = find(one, A, ("127.0.0.1", 7000))
    dual = find(two, B)
    find(two, C, ("0.0.0.0", 7001))
    find(two, "dd" * 32, ("fd00::2", 7002))
    a.wait_until_at(B, ("10.0.0.2", 7000), ("fd00::2", 7000), (f"{two.link_local()}%eth0", 7000))
    a.wait_until_at(C, ("10.0.0.2", 7001))
    a.wait_until_at("dd" * 32, ("fd00::2", 7002))
    dual.wait_until_at(C, ("10.0.0.2", 7001))
    assert dual.reports(A) == []


def test_link_local_ipv6_is_enough_once_the_kernel_has_checked_it(lan, find):
    one, two = lan.host(), lan.host(plugged=False, check_doubles=True)
    a, b = find(one, A), find(two, B)
    wait_for(lambda: "mDNS on eth0" in a.log)
    two.plug()
    a.wait_until_at(B, (f"{two.link_local()}%eth0", 7000))
    b.wait_until_at(A, (f"{one.link_local()}%eth0", 7000))


def test_a_killed_device_is_found_at_its_new_address_and_a_clone_is_reported(lan, find):
    one, two = lan.host("10.0.0.1/24", ipv6=False), lan.host("10.0.0.2/24", ipv6=False)
    a, b = find(one, A), find(two, B)
    a.wait_until_at(B, ("10.0.0.2", 7000))
    b.process.kill()
    two.set_addresses("10.0.0.3/24")
    b = find(two, B)
    a.wait_until_at(B, ("10.0.0.3", 7000), ("10.0.0.2", 7000))
    b.wait_until_at(A, ("10.0.0.1", 7000))
    assert b.reports(B) == []
    find(one, B, ("::", 7001))
    b.wait_until_at(B, ("10.0.0.1", 7001))


def test_a_carrier_that_returns_and_waking_are_announced(lan, find):
    one, two = lan.host("10.0.0.1/24", ipv6=False), lan.host("10.0.0.2/24", ipv6=False)
    a, b = find(one, A), find(two, B)
    a.wait_until_at(B, ("10.0.0.2", 7000))
    for changes, event in enumerate(
        (two.unplug, two.plug, lambda: b.process.send_signal(signal.SIGUSR1)), 1
    ):
        event()
        wait_for(lambda: len(b.reports("network")) == changes)  # noqa: B023
    wait_for(lambda: b.log.count("mDNS on eth0") == 3)
    heard = len(a.reports(B))
    wait_for(lambda: len(a.reports(B)) > heard)
    a.wait_until_at(B, ("10.0.0.2", 7000))


def test_malformed_records_are_ignored(lan, find):
    one, two = lan.host("10.0.0.1/24", ipv6=False), lan.host("10.0.0.2/24", ipv6=False)
    here = ["10.0.0.2"]
    unusable = ["127.0.0.1", "::1", "::ffff:127.0.0.1", "0.0.0.0", "224.0.0.251", "fe80::1"]
    records = [
        ("no-id", {"v": "1"}, here, 1),
        ("short", {"id": C[:62], "v": "1"}, here, 1),
        ("not-hex", {"id": "zz" * 32, "v": "1"}, here, 1),
        ("no-version", {"id": C}, here, 1),
        ("no-port", {"id": C, "v": "1"}, here, 0),
        ("no-address", {"id": C, "v": "1"}, unusable, 1),
        ("later", {"id": B, "v": "2", "more": "keys"}, here + unusable, 1),
    ]
    a = find(one, A)
    two.spawn(sys.executable, "-c", ANNOUNCER, json.dumps(records))
    wait_for(lambda: len(a.reports(B)) >= 2)
    a.wait_until_at(B, ("10.0.0.2", 1))
    assert a.reports(C) == a.reports(C[:62]) == []
    a.stop()


def test_a_port_that_another_program_holds_is_tried_again(lan, find):
    one, two = lan.host("10.0.0.1/24", ipv6=False), lan.host("10.0.0.2/24", ipv6=False)
    hold = "import socket; s = socket.socket(2, 2); s.bind(('', 5353)); print(flush=True); input()"
    holder = one.spawn(sys.executable, "-c", hold, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    holder.stdout.readline()
    a, _ = find(one, A), find(two, B)
    wait_for(lambda: "cannot use mDNS yet" in a.log)
    holder.kill()
    a.wait_until_at(B, ("10.0.0.2", 7000))


def test_a_ticket_gets_the_addresses_that_others_can_use(lan):
    host = lan.host("fd00::1/64", "10.0.0.1/24")
    host.ip(
        "link add docker0 type veth peer name inside",
        "address add 172.17.0.1/16 dev docker0",
        "link set docker0 up",
        "link set inside up",
        "link add unplugged type veth peer name loose",
        "address add 192.168.9.1/24 dev unplugged",
        "link set unplugged up",
    )
    script = (
        "import sys; from plait.daemon.discovery import local_addresses;"
        "print(*local_addresses()); assert 'zeroconf' not in sys.modules"
    )
    expected = ["10.0.0.1", "fd00::1", "172.17.0.1"]
    wait_for(lambda: host.run(sys.executable, "-c", script).stdout.split() == expected)


def interface(name, *addresses, multicast=True):
    own = map(ip_interface, addresses)
    return Interface(name, 1, multicast, tuple(Address(each.ip, each.network) for each in own))


def test_a_lan_comes_before_a_vpn_and_a_vpn_before_containers():
    interfaces = [
        interface("docker0", "172.17.0.1/16"),
        interface("wg0", "10.8.0.1/24", multicast=False),
        interface("wlan0", "fe80::1/64", "fd00::1/64", "192.168.1.2/24"),
    ]
    expected = ["192.168.1.2", "fd00::1", "10.8.0.1", "172.17.0.1", "fe80::1"]
    assert list(map(str, best_first(interfaces))) == expected
    assert accepts("fe80::1%wlan0", ip_address("fe80::1"))


def test_addresses_on_our_link_come_first_and_our_own_are_dropped():
    table = Sightings()
    table.move([interface("eth0", "10.0.0.1/24"), interface("docker0", "172.17.0.1/16")], 0)
    table.hear("b", Sighting(b"b", ["172.17.0.1", "192.168.7.7", "10.0.0.2"], 1), 0)
    assert table.take_news(0) == {b"b": [("10.0.0.2", 1), ("192.168.7.7", 1)]}
    assert table.take_news(0) == {}


def test_a_silent_device_is_asked_again_and_then_forgotten():
    table = Sightings()
    table.hear("b", Sighting(b"b", ["10.0.0.2"], 1), 0)
    table.take_news(0)
    assert table.fresh(1) == ["b"]
    assert table.fresh(sightings.LIFETIME_S / 2) == []
    assert table.take_news(sightings.LIFETIME_S - 1) == {}
    assert table.take_news(table.next_expiry_s()) == {b"b": []}


def test_a_device_that_does_not_answer_on_a_new_network_is_soon_forgotten():
    table = Sightings()
    table.hear("b", Sighting(b"b", ["10.0.0.2"], 1), 0)
    table.move([], 1)
    assert table.fresh(1) == []
    assert table.take_news(1 + sightings.GRACE_S) == {b"b": []}


def test_the_table_and_each_devices_addresses_are_bounded():
    table = Sightings()
    for number in range(2 * sightings.MAX_INSTANCES):
        table.hear(str(number), Sighting(b"%d" % number, ["10.0.0.2"], 1), 0)
    assert sum(map(bool, table.take_news(0).values())) == sightings.MAX_INSTANCES
    for port in range(1, 100):
        table.hear(f"b{port}", Sighting(b"b", ["10.0.0.2"], port), 0)
    assert table.take_news(0)[b"b"] == [
        ("10.0.0.2", 99 - number) for number in range(sightings.MAX_ADDRESSES)
    ]
