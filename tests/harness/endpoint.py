"""Plain HTTP requests to loopback, with no proxy, redirect or retry."""

import json
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from email.message import Message
from http.client import HTTPConnection
from typing import Any
from urllib.parse import urlsplit


@dataclass
class Response:
    status: int
    headers: Message
    text: str

    def json(self) -> Any:
        return json.loads(self.text)


def request(
    url: str,
    headers: Mapping[str, str] | None = None,
    method: str = "GET",
    body: str | None = None,
    timeout: float = 30,
) -> Response:
    parts = urlsplit(url)
    assert (parts.scheme, parts.hostname) == ("http", "127.0.0.1"), f"{url} is not on loopback"
    target = parts._replace(scheme="", netloc="").geturl()
    with closing(HTTPConnection(parts.netloc, timeout=timeout)) as connection:
        connection.request(method, target, body, dict(headers or {}))
        reply = connection.getresponse()
        return Response(reply.status, reply.headers, reply.read().decode(errors="replace"))


@dataclass
class Endpoint:
    """What a program holds after `credkeep env`: one id's URL and token."""

    url: str
    token: str

    def get(self, headers: Mapping[str, str] | None = None, timeout: float = 30) -> Response:
        return request(self.url, {"Authorization": self.token, **(headers or {})}, timeout=timeout)

    def credentials(self) -> dict[str, str]:
        response = self.get()
        assert response.status == 200, f"{response.status}: {response.text}"
        return response.json()

    def key_id(self) -> str:
        return self.credentials()["AccessKeyId"]


def without_context(variables: Mapping[str, str]) -> dict[str, str]:
    """Less what differs between two shells that have variables of their own."""
    return {
        name: value.partition("/context.")[0]
        for name, value in variables.items()
        if name != "CREDKEEP_EXPORTS"
    }
