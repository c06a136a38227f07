"""A threaded HTTP/1.1 server on loopback that hands each request to a function."""

import json
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from urllib.parse import parse_qsl, urlsplit


@dataclass
class Request:
    method: str
    target: str
    headers: dict[str, str]  # names in lower case
    body: bytes

    @property
    def path(self) -> str:
        return urlsplit(self.target).path

    @property
    def query(self) -> dict[str, str]:
        return dict(parse_qsl(urlsplit(self.target).query, keep_blank_values=True))

    @property
    def form(self) -> dict[str, str]:
        return dict(parse_qsl(self.body.decode(), keep_blank_values=True))


@dataclass
class Reply:
    status: int = 200
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)
    # Takes the connection over in place of an answer; it is closed afterwards.
    takeover: Callable[[socket.socket], None] | None = None


def json_reply(value: object, status: int = 200) -> Reply:
    return Reply(status, json.dumps(value).encode(), {"Content-Type": "application/json"})


class _Connection(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    # One write for a reply: under load, the Go SDK can drop its connection between head and body.
    wbufsize = 1 << 16
    timeout = 120
    server: "Server"

    def _exchange(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name.lower(): ",".join(self.headers.get_all(name)) for name in self.headers}
        reply = self.server.answer(Request(self.command, self.path, headers, body))
        if reply.takeover:
            self.close_connection = True
            reply.takeover(self.connection)
            return
        self.send_response_only(reply.status)
        for name, value in reply.headers.items():
            self.send_header(name, value)
        self.send_header("Content-Length", str(len(reply.body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)

    do_GET = do_HEAD = do_POST = do_PUT = do_CONNECT = _exchange

    def log_message(self, *_: object) -> None:
        """Silent: services record their calls themselves."""


class Server(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 1024

    def __init__(self, answer: Callable[[Request], Reply], tls: ssl.SSLContext | None) -> None:
        super().__init__(("127.0.0.1", 0), _Connection)
        self.answer = answer
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_address[1]}"
        self._tls = tls
        self._stopped = False
        self._connections: set[socket.socket] = set()
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def _accept(self) -> None:
        while not self._stopped:
            self.handle_request()

    def finish_request(self, request: socket.socket, client_address: tuple[str, int]) -> None:
        # Clients that hang up, or distrust the certificate, are part of the tests.
        with suppress(OSError):
            if self._tls:
                request = self._tls.wrap_socket(request, server_side=True)
            self._connections.add(request)
            with request:
                super().finish_request(request, client_address)
        self._connections.discard(request)

    def close(self) -> None:
        """Refuses new connections and cuts the open ones, as an outage would."""
        if self._stopped:
            return
        self._stopped = True
        socket.create_connection(self.server_address, timeout=5).close()  # wakes the acceptor
        self._acceptor.join(5)
        self.server_close()
        for connection in self._connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
