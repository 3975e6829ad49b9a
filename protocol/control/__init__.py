"""The control socket: JSON-RPC 2.0 with named parameters, one message a line.

This module imports nothing, so that a short-lived client starts quickly.
"""

# Holds the largest entry in base64, or its values as JSON, with room to spare.
MAX_LINE_BYTES = 16 * 1024 * 1024

# The JSON-RPC code that goes with each `data.kind`. `internal` is a bug in the daemon.
ERROR_CODES = {
    "invalid": -32602,
    "internal": -32603,
    "not_found": -32001,
    "ambiguous": -32002,
    "forbidden": -32003,
    "conflict": -32004,
    "too_large": -32005,
    "timeout": -32006,
    "unreachable": -32007,
    "storage": -32008,
}
