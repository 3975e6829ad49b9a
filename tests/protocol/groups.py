"""Short ways to set devices up on the simulated network."""

from itertools import combinations

from plait.protocol import invitations
from plait.protocol import messages as m
from plait.protocol.frames import pack_entries
from plait.protocol.link import Counts, Link


def group(net, names, role="write"):
    """A database and its members, the founder first, all in step and not connected."""
    hosts = [net.host(name) for name in names]
    db = hosts[0].create()
    for host in hosts[1:]:
        hosts[0].grant(db, host, role)
    for host in hosts[1:]:
        copy(db, hosts[0], host)
    return db, *hosts


def copy(db, source, target):
    target.add(source.raws(db))


def write(host, db, count=1, parents=None):
    """Returns the ID of the last entry, in hex."""
    with host.engine.batch():
        for number in range(count):
            with host.database(db).transaction(parents=parents) as transaction:
                transaction.put("kv", f"{host} {number}", number)
    return transaction.entry


def mesh(net, hosts, delay_s=0.001):
    for first, second in combinations(hosts, 2):
        net.connect(first, second, delay_s)


def sent(end, kind):
    return [message for message in end.sent if isinstance(message, kind)]


def received(host, count):
    return sum(getattr(end.link.counts, count) for end in host.ends.values())


def in_step(db, *hosts):
    return len({tuple(host.tips(db)) for host in hosts}) == 1


def invite(host, db, role="write", expires_in_s=60):
    return invitations.invite(host.engine, host.engine.replica(db), role, expires_in_s)


def join(end, db, secret):
    """Returns the error, or None, once all is quiet."""
    outcome = []
    end.host.sync.joining.join(end.link, db, secret, outcome.append)
    end.wake()
    end.network.settle()
    (error,) = outcome
    return error


def entries(db, *raws):
    return m.Entries(db, pack_entries(raws))


def unknown_tips(db, tip=b"t" * 32):
    return m.Tips(db, [tip], b"d" * 32, 99, False, 0, 0)


class Puppet:
    """A peer whose every message the test writes."""

    def __init__(self, host, device):
        self.host = host
        self.link = Link(device.id, "puppet", Counts())
        host.ends[self.link] = self
        host.sync.connect(self.link)

    def wake(self):
        pass

    def say(self, *messages):
        """Returns what the host then has to say."""
        for message in messages:
            self.host.sync.receive(self.link, message, self.host.network.now)
        return self.host.sync.poll(self.link, self.host.network.now)
