"""Connections that a test speaks over byte by byte, as no HTTP library would."""

import socket
from contextlib import closing
from http.client import HTTPResponse
from urllib.parse import urlsplit

from harness.endpoint import Endpoint, Response
from harness.home import Home


def connect(home: Home, endpoint: Endpoint) -> socket.socket:
    """Open until the test ends."""
    address = ("127.0.0.1", urlsplit(endpoint.url).port)
    return home.cleanup.enter_context(socket.create_connection(address, timeout=30))


def connect_to_control(home: Home) -> socket.socket:
    connection = home.cleanup.enter_context(socket.socket(socket.AF_UNIX))
    connection.settimeout(30)
    connection.connect(str(home.credkeep_home / "run/control.sock"))
    return connection


def request_bytes(endpoint: Endpoint, headers: str = "") -> bytes:
    """A good request. `headers` is whole lines."""
    path = urlsplit(endpoint.url).path
    head = f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: {endpoint.token}\r\n"
    return f"{head}{headers}\r\n".encode()


def read_reply(connection: socket.socket) -> Response:
    with closing(HTTPResponse(connection)) as reply:
        reply.begin()
        return Response(reply.status, reply.headers, reply.read().decode())


def exchange(connection: socket.socket, request: bytes) -> Response:
    connection.sendall(request)
    return read_reply(connection)
