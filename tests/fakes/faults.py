"""Failures that a test plants in a service."""

import socket
import struct
import threading
from dataclasses import dataclass, field
from typing import Literal

from fakes.server import Reply

Kind = Literal[
    "throttle",
    "5xx",
    "refuse",
    "hang",
    "reset",
    "garbage",
    "oversized",
    "expired",
    "redirect",
    "cut",
    "error page",
]

_LONGEST_HANG = 120


@dataclass
class Fault:
    kind: Kind
    action: str | None
    times: int | None
    where: dict[str, str]
    code: str
    message: str
    location: str
    hits: int = 0
    _cleared: threading.Event = field(default_factory=threading.Event)

    def clear(self) -> None:
        """Ends the fault. Calls that hang on it go on to their normal answer."""
        self._cleared.set()

    release = clear

    def strikes(self, action: str, parameters: dict[str, str]) -> bool:
        """Whether this call is hit, which is then counted."""
        spent = self._cleared.is_set() or self.hits == self.times
        matches = self.action in (None, action) and self.where.items() <= parameters.items()
        if spent or not matches:
            return False
        self.hits += 1
        return True

    def hold(self) -> None:
        self._cleared.wait(_LONGEST_HANG)

    def broken_reply(self) -> Reply | None:
        """The reply, for the faults that look the same in every protocol."""
        match self.kind:
            case "reset":
                return Reply(takeover=_reset)
            case "garbage":
                return Reply(body=b'\xff\x00<{"neither XML nor JSON')
            case "cut":
                return Reply(takeover=_stop_in_the_body)
            case "error page":
                return Reply(403, b"<html><h1>Blocked</h1></html>", {"Content-Type": "text/html"})
            case "oversized":
                return Reply(takeover=_send_64_mebibytes)
            case "redirect":
                return Reply(307, headers={"Location": self.location})
        return None


def _reset(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def _stop_in_the_body(connection: socket.socket) -> None:
    connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 900\r\n\r\n{")


def _send_64_mebibytes(connection: socket.socket) -> None:
    # No length is announced, so a client has to count for itself.
    connection.sendall(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n")
    for _ in range(64):
        connection.sendall(b" " * 2**20)
