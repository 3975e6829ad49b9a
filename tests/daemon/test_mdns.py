"""Real daemons with no settings, the real `plait` command and real mDNS, between namespaces."""

import json
import re
import signal
import subprocess

import pytest

from tests.daemon import namespaces
from tests.daemon.namespaces import tool
from tests.daemons import BIN, wait_for, wait_in_step

lan = namespaces.lan

# Each family has two networks, so that after a move no old address leads anywhere.
FAMILIES = {
    "ipv4": ("10.0.1.{}/24", "10.0.2.{}/24"),
    "ipv6": ("fd00:1::{}/64", "fd00:2::{}/64"),
}


class Device:
    def __init__(self, host, daemon):
        self.host = host
        self.daemon = daemon
        self.start()

    def start(self):
        self.daemon.start(network=(), prefix=self.host.prefix)

    def plait(self, *arguments):
        return self.host.run(BIN / "plait", *arguments, "--home", self.daemon.home).stdout

    def nearby(self):
        return {each["id"]: each["addresses"] for each in self.daemon.call("nearby")["devices"]}

    def invite(self):
        self.plait("create", "notes")
        return json.loads(self.plait("invite", "notes", "--json"))["ticket"]

    def wait_for_write_of(self, other, key):
        other.daemon.put("notes", "prefs", key, "written")
        wait_for(lambda: self.daemon.get("notes", "prefs", key), what=f"the key {key}")


@pytest.fixture
def device(lan, new_daemon):
    def make(name, *addresses, **options):
        return Device(lan.host(*addresses, **options), new_daemon(name))

    return make


@pytest.fixture
def pair(device):
    laptop = device("laptop", "10.0.1.1/24", ipv6=False)
    phone = device("phone", "10.0.1.2/24", ipv6=False)
    laptop.daemon.call("db.create", name="notes")
    laptop.daemon.admit(phone.daemon, "notes")
    return laptop, phone


@pytest.mark.parametrize("family", FAMILIES)
def test_pair_write_apart_and_meet_again_on_new_addresses(lan, device, family):
    before, after = FAMILIES[family]
    ipv6 = family == "ipv6"
    laptop = device("laptop", before.format(1), ipv6=ipv6)
    phone = device("phone", before.format(2), ipv6=ipv6)
    phone.plait("join", laptop.invite())
    laptop.plait("put", "notes", "prefs", "theme", "dark")
    wait_in_step("notes", laptop.daemon, phone.daemon)
    assert phone.plait("get", "notes", "prefs", "theme") == "dark\n"

    phone.host.unplug()
    for number, each in enumerate((laptop, phone), 1):
        each.plait("put", "notes", "prefs", each.daemon.name, "apart")
        each.daemon.stop(signal.SIGTERM if each is laptop else signal.SIGKILL)
        # A new host has a new link-local address too.
        each.host = lan.host(after.format(number), ipv6=ipv6)
    assert laptop.daemon.process.returncode == 0
    laptop.start()
    phone.start()
    wait_in_step("notes", laptop.daemon, phone.daemon)
    assert phone.plait("get", "notes", "prefs", "laptop") == "apart\n"
    assert laptop.plait("get", "notes", "prefs", "phone") == "apart\n"
    assert laptop.daemon.call("status")["warnings"] == phone.daemon.call("status")["warnings"] == []


def test_a_ticket_made_with_no_network_works_over_link_local_ipv6(device):
    laptop = device("laptop", plugged=False, check_doubles=True)
    phone = device("phone")
    ticket = laptop.invite()
    laptop.host.plug()
    phone.plait("join", ticket)
    phone.wait_for_write_of(laptop, "key")


def test_a_ticket_with_stale_addresses_works(device):
    laptop = device("laptop", "10.0.1.1/24", ipv6=False)
    ticket = laptop.invite()
    laptop.host.set_addresses("10.0.1.3/24")
    # Another device has the old address now.
    device("stranger", "10.0.1.1/24", ipv6=False)
    phone = device("phone", "10.0.1.2/24", ipv6=False)
    phone.plait("join", ticket)
    phone.wait_for_write_of(laptop, "key")


def test_sync_outlives_a_new_address_a_lost_carrier_and_a_silent_cut(pair):
    laptop, phone = pair
    phone.host.set_addresses("10.0.1.3/24")
    phone.wait_for_write_of(laptop, "new address")

    for number, part in enumerate((phone.host.unplug, phone.host.cut_upstream), 2):
        part()
        for host_number, each in enumerate(pair, 1):
            each.host.set_addresses(f"10.0.{number}.{host_number}/24")
            each.daemon.put("notes", "prefs", each.daemon.name, number)
        wait_for(lambda: not laptop.nearby() and not phone.nearby())
        phone.host.plug()
        wait_in_step("notes", laptop.daemon, phone.daemon)
        assert phone.daemon.get("notes", "prefs", "laptop") == number


def test_a_nearby_device_is_granted_and_stores_nothing_until_it_accepts(device):
    laptop, phone = device("laptop", "10.0.1.1/24"), device("phone", "10.0.1.2/24")
    laptop.plait("create", "notes")
    wait_for(laptop.nearby)
    [seen] = json.loads(laptop.plait("nearby", "--json"))["devices"]
    assert seen["id"] == phone.daemon.id
    laptop.plait("grant", "notes", seen["id"], "write")
    [offer] = wait_for(lambda: phone.daemon.call("offer.list")["offers"])
    assert (offer["name"], offer["device"]["id"]) == ("notes", laptop.daemon.id)
    assert phone.daemon.call("db.list")["databases"] == []
    phone.plait("accept", "notes")
    wait_in_step("notes", laptop.daemon, phone.daemon)
    laptop.wait_for_write_of(phone, "key")
    phone.daemon.stop()
    wait_for(lambda: not laptop.nearby())


AVAHI_SETTINGS = """[server]
host-name=laptop
enable-dbus=no
[publish]
publish-workstation=no
"""


def test_avahi_on_the_same_host_keeps_its_name_and_plait_its_peers(lan, new_daemon, tmp_path):
    if not namespaces.IS_ROOT:
        namespaces.unavailable("avahi-daemon needs root")
    host = lan.host("10.0.1.1/24")
    (tmp_path / "avahi.conf").write_text(AVAHI_SETTINGS)
    log = tmp_path / "avahi.log"
    flags = ("--no-drop-root", "--no-chroot", "--no-rlimits", "--file", tmp_path / "avahi.conf")
    private_run = (tool("unshare"), "--mount", "sh", "-c", 'mount -t tmpfs tmpfs /run && exec "$@"')
    with log.open("w") as output:
        command = (*private_run, "sh", tool("avahi-daemon"), *flags)
        avahi = host.spawn(*command, stdout=output, stderr=subprocess.STDOUT)
    wait_for(lambda: avahi.poll() is not None or "startup complete" in log.read_text())

    laptop = Device(host, new_daemon("laptop"))
    phone = Device(lan.host("10.0.1.2/24"), new_daemon("phone"))
    wait_for(lambda: laptop.daemon.id in phone.nearby() and phone.daemon.id in laptop.nearby())
    phone.plait("join", laptop.invite())
    laptop.wait_for_write_of(phone, "key")
    assert avahi.poll() is None, log.read_text()
    assert re.findall(r"Host name is (\S+)\.", log.read_text()) == ["laptop.local"]
    assert "conflict" not in log.read_text().lower()
