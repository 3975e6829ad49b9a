"""JSON-RPC 2.0: a line into a checked request, and a result or an error into a line."""

import json
import logging
import re
from itertools import accumulate
from typing import Any

import msgspec
from msgspec import UNSET, Struct

from plait.core.errors import (
    DamagedError,
    InvalidError,
    NotFoundError,
    PlaitError,
    TooLargeError,
    quote,
)
from plait.protocol.control import ERROR_CODES, MAX_LINE_BYTES
from plait.protocol.control.methods import METHODS

log = logging.getLogger("plait")

_ID = rb'"id"\s*:\s*(0|-?[1-9][0-9]{0,18}|"[\w .:-]{0,100}")\s*'
_LEADING_ID = re.compile(rb"\s*\{[^{\[]*?" + _ID + b",")
_TRAILING_ID = re.compile(_ID + rb"(,[^{}\[\]]*)?\}\s*$")
_ID_WITHIN_BYTES = 256
# Well past the deepest value, so that one just too deep is refused along with its op.
_MAX_DEPTH = 256
_NO_MARKS = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")

#: What a long answer fills of its line. The rest is for the envelope, and for a batch's refusals.
ANSWER_BYTES = MAX_LINE_BYTES - 1024 * 1024
MAX_BATCH_REQUESTS = 500

_encode = msgspec.json.Encoder().encode


class ParseError(InvalidError):
    code = -32700


class RequestError(InvalidError):
    code = -32600


class UnknownMethodError(NotFoundError):
    code = -32601


class InternalError(PlaitError):
    kind = "internal"


class Request(Struct):
    """`id` is `UNSET` in a notification. One that is refused has an `error` and no `params`."""

    id: Any
    method: str = ""
    params: Any = None
    error: PlaitError | None = None


def parse_line(line: bytes) -> Request | list[Request]:
    try:
        message = _decode(line)
    except PlaitError as error:
        return Request(guess_id(line), error=error)
    if isinstance(message, list) and len(message) > MAX_BATCH_REQUESTS:
        problem = f"a batch holds at most {MAX_BATCH_REQUESTS} requests; pipeline them instead"
        return Request(None, error=TooLargeError(problem))
    if isinstance(message, list) and message:
        return [_request(item) for item in message]
    return _request(message)


def guess_id(line: bytes) -> Any:
    """The ID of a request that cannot be parsed, where it stands before or after `params`.

    A client that matches answers by ID would otherwise wait for ever.
    """
    found = _LEADING_ID.match(line[:_ID_WITHIN_BYTES]) or _TRAILING_ID.search(
        line[-_ID_WITHIN_BYTES:]
    )
    return json.loads(found[1]) if found else None


def _depth(line: bytes) -> int:
    """How deep the line's arrays and objects nest, found without recursion."""
    marks = line.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NO_MARKS)
    outside_texts = b"".join(marks.replace(b'""', b"").split(b'"')[::2])
    return max(accumulate(memoryview(outside_texts.translate(_STEPS)).cast("b")), default=0)


def _decode(line: bytes) -> Any:
    # The parsers recurse in C, and newer Pythons let them go further than a thread's stack.
    if line.count(b"[") + line.count(b"{") > _MAX_DEPTH and _depth(line) > _MAX_DEPTH:
        raise InvalidError("the request nests far deeper than the 100 levels allowed")
    try:
        try:
            return msgspec.json.decode(line)
        except msgspec.DecodeError:
            # This parser lets NaN and lone surrogates through, to be refused by name and by ID.
            return json.loads(line.decode())
    except MemoryError as error:
        raise as_refusal(error) from None
    except ValueError as error:
        raise ParseError(f"the request is not JSON in UTF-8: {str(error)[:200]}") from None


def _request(message: Any) -> Request:
    if not isinstance(message, dict):
        return Request(None, error=RequestError("a request must be a JSON object"))
    request_id, name = message.get("id", UNSET), message.get("method")
    if not _is_id(request_id):
        return Request(None, error=RequestError("`id` must be a short text, a number or null"))
    if message.get("jsonrpc") != "2.0" or not isinstance(name, str):
        error = RequestError('a request needs `"jsonrpc": "2.0"` and a `method`')
        return Request(None if request_id is UNSET else request_id, error=error)
    if name not in METHODS:
        return Request(request_id, error=UnknownMethodError(f"there is no method {quote(name)}"))
    params = message.get("params")
    try:
        if isinstance(params, list) and params:
            raise msgspec.ValidationError("parameters go by name, in an object")
        return Request(request_id, name, msgspec.convert(params or {}, METHODS[name].params))
    except msgspec.ValidationError as error:
        problem = str(error).replace("`$.", "`")[:300]
    except UnicodeError:
        problem = "a name has a lone surrogate"
    return Request(request_id, error=InvalidError(f"bad parameters for `{name}`: {problem}"))


def _is_id(value: Any) -> bool:
    if isinstance(value, str):
        return len(value) <= 1024 and not any("\ud800" <= letter <= "\udfff" for letter in value)
    return value is None or value is UNSET or type(value) in (int, float)


def encode_line(message: Any) -> bytes:
    try:
        line = _encode(message) + b"\n"
    except ValueError:
        raise TooLargeError("the answer holds an integer of more than 4300 digits") from None
    if len(line) > MAX_LINE_BYTES:
        raise TooLargeError("the answer is larger than the 16 MiB that a line holds; ask for less")
    return line


def result_line(request_id: Any, result: Any) -> bytes:
    if request_id is UNSET:
        return b""
    return encode_line({"jsonrpc": "2.0", "id": request_id, "result": result})


def notification_line(method: str, params: Any) -> bytes:
    return encode_line({"jsonrpc": "2.0", "method": method, "params": params})


def as_refusal(error: Exception) -> PlaitError:
    if isinstance(error, PlaitError):
        return error
    if isinstance(error, MemoryError):
        return TooLargeError("the request takes more memory than the daemon has")
    if isinstance(error, msgspec.DecodeError):
        return DamagedError(f"a record does not decode: {error}")
    log.error("a request failed through a bug", exc_info=error)
    return InternalError(f"plaitd has a bug ({type(error).__name__}); its log has the details")


def error_line(request_id: Any, error: Exception) -> bytes:
    refusal = as_refusal(error)
    if request_id is UNSET:
        return b""
    body = {
        "code": getattr(refusal, "code", ERROR_CODES[refusal.kind]),
        "message": str(refusal)[:4000].encode(errors="backslashreplace").decode(),
        "data": {"kind": refusal.kind},
    }
    return encode_line({"jsonrpc": "2.0", "id": request_id, "error": body})
