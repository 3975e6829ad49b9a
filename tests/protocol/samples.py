"""One of each message."""

from plait.protocol import messages as m
from plait.protocol.tickets import Ticket

DB, A, B = b"\xdb" * 32, b"\xaa" * 32, b"\xbb" * 32
ABOUT = m.Introduction("laptop", "0.1.0", b"\x01\x02", 7000)
TICKET = Ticket(DB, A, b"\x05" * 16, [("192.0.2.7", 7000), ("2001:db8::1", 80)])

_DB, _A, _B = (f"5820 {each.hex()}" for each in (DB, A, B))
_ABOUT = "84 666c6170746f70 65302e312e30 420102 191b58"

#: Each with its CBOR, spelled out from docs/wire-protocol.md.
ENCODINGS = [
    (m.Hello([1], A, ABOUT), f"84 6568656c6c6f 8101 {_A} {_ABOUT}"),
    (m.Proof(1, A, B * 2, ABOUT), f"85 6570726f6f66 01 {_A} 5840 {'bb' * 64} {_ABOUT}"),
    (m.Ping(True), "82 6470696e67 f5"),
    (m.Goodbye("é"), "82 67676f6f64627965 62c3a9"),
    (m.Tips(DB, [A], B, 300, False, 1, 2), f"88 6474697073 {_DB} 81{_A} {_B} 19012c f4 01 02"),
    (m.Refuse(DB, "revoked"), f"83 66726566757365 {_DB} 677265766f6b6564"),
    (m.Show(DB, "n", "read", b"\x09"), f"85 6473686f77 {_DB} 616e 6472656164 4109"),
    (m.Want(DB, 3, [A, B], True), f"85 6477616e74 {_DB} 03 82{_A}{_B} f5"),
    (m.Probe(DB, 3, [A]), f"84 6570726f6265 {_DB} 03 81{_A}"),
    (m.Held(DB, 3, b"\x01\x00"), f"84 6468656c64 {_DB} 03 420100"),
    (m.Fetch(DB, 4, [B]), f"84 656665746368 {_DB} 04 81{_B}"),
    (m.Entries(DB, b"\x09"), f"83 67656e7472696573 {_DB} 4109"),
    (m.Done(DB, 4), f"83 64646f6e65 {_DB} 04"),
    (m.Halt(DB), f"82 6468616c74 {_DB}"),
    (m.Join(DB, b""), f"83 646a6f696e {_DB} 40"),
    (m.Joined(DB, b"\x09", A, "n"), f"85 666a6f696e6564 {_DB} 4109 {_A} 616e"),
    (m.Denied(DB, "no"), f"83 6664656e696564 {_DB} 626e6f"),
]
MESSAGES = [message for message, _ in ENCODINGS]
