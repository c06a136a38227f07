"""A forward proxy that records where clients want to go, and takes them only to loopback."""

import select
import socket
from functools import partial
from urllib.parse import urlsplit

from fakes.server import Reply, Request
from fakes.service import Call, Refusal, Service

_IDLE_LIMIT = 30


class Proxy(Service):
    """A call's action is its method; its parameters are `host` and `port`."""

    # A host that stands for one on the internet, and its port on loopback.
    stand_in: tuple[str, int] | None = None

    def parse(self, request: Request) -> Call:
        target = urlsplit(f"//{request.target}" if request.method == "CONNECT" else request.target)
        return Call(request.method, {"host": target.hostname, "port": target.port or 80}, request)

    def answer(self, call: Call) -> Reply:
        host, port = call.parameters["host"], call.parameters["port"]
        if self.stand_in and host == self.stand_in[0]:
            port = self.stand_in[1]
        elif host not in ("127.0.0.1", "localhost"):
            raise Refusal(403, "Forbidden", "this proxy reaches only loopback")
        try:
            upstream = socket.create_connection(("127.0.0.1", port), _IDLE_LIMIT)
        except OSError as error:
            raise Refusal(502, "BadGateway", str(error)) from error
        return Reply(takeover=partial(_relay, call.request, upstream))


def _relay(request: Request, upstream: socket.socket, client: socket.socket) -> None:
    with upstream:
        if request.method == "CONNECT":
            client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            tunnel(client, upstream)
            return
        upstream.sendall(_for_origin(request))
        # The client's next request may be for another server, so it must come anew.
        with upstream.makefile("rb") as reply:
            client.sendall(reply.readline() + b"Connection: close\r\n" + reply.read())


def _for_origin(request: Request) -> bytes:
    target = urlsplit(request.target)._replace(scheme="", netloc="").geturl() or "/"
    headers = request.headers | {"connection": "close"}
    lines = "".join(f"{k}: {v}\r\n" for k, v in headers.items() if not k.startswith("proxy-"))
    return f"{request.method} {target} HTTP/1.1\r\n{lines}\r\n".encode() + request.body


def tunnel(client: socket.socket, upstream: socket.socket) -> None:
    other_end = {client: upstream, upstream: client}
    while ready := select.select(list(other_end), [], [], _IDLE_LIMIT)[0]:
        for end in ready:
            if not (data := end.recv(65_536)):
                return
            other_end[end].sendall(data)
