"""A SOCKS5 proxy that records where clients want to go, and takes them only to loopback."""

import socket
import struct
import threading
from socketserver import StreamRequestHandler, ThreadingTCPServer

from fakes.proxy import tunnel


class _Client(StreamRequestHandler):
    rbufsize = 0
    timeout = 30
    server: "Socks"

    def handle(self) -> None:
        read = self.rfile.read
        read(read(2)[1])
        self.wfile.write(b"\x05\x00")
        is_name = read(4)[3] == 3
        host = read(read(1)[0]).decode() if is_name else socket.inet_ntoa(read(4))
        (port,) = struct.unpack("!H", read(2))
        self.server.ports.append(port)
        if host in ("127.0.0.1", "localhost"):
            with socket.create_connection(("127.0.0.1", port), 30) as upstream:
                self.wfile.write(b"\x05\x00\x00\x01" + bytes(6))
                tunnel(self.connection, upstream)


class Socks(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Client)
        self.ports: list[int] = []
        self.address = f"127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()
