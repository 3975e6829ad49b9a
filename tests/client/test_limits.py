from plait.client import limits
from plait.core import entry, values


def test_the_clients_limits_are_the_cores():
    assert limits.MAX_ENTRY_BYTES == entry.MAX_ENTRY_BYTES
    assert limits.MAX_KEY_BYTES == values.MAX_KEY_BYTES
    assert limits.MAX_DEPTH == values.MAX_DEPTH
    assert 10**limits.MAX_DIGITS == values._INTEGER_BOUND
    assert limits.SIGNATURE_DOMAIN == entry._SIGNATURE_DOMAIN
