"""An OAuth token endpoint with one client, for the faults that a real server will not show."""

import json
import secrets
import ssl
from base64 import b64decode, urlsafe_b64encode
from urllib.parse import unquote_plus

from fakes.keys import Keys
from fakes.server import Reply, Request, json_reply
from fakes.service import Call, Refusal, Service


class OAuth(Service):
    throttled = (429, "slow_down")
    failed = (503, "temporarily_unavailable")

    def __init__(self, keys: Keys, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(keys, tls)
        self.token_url = f"{self.url}/token"
        self.client_id = "client"
        self.client_secret = secrets.token_hex(16)
        self.grant_type = "client_credentials"
        self.claims: dict[str, object] = {}  # with any, tokens have the shape of a JWT
        self.tokens: list[str] = []  # as a role's web_tokens, it admits what is issued here

    def parse(self, request: Request) -> Call:
        known = (request.method, request.path) == ("POST", "/token")
        return Call("Token" if known else request.path, request.form, request)

    def answer(self, call: Call) -> Reply:
        if call.action != "Token" or "client_secret" in call.parameters:
            raise Refusal(400, "invalid_request", "POST to /token, with the secret in a header")
        if _basic(call.headers.get("authorization", "")) != [self.client_id, self.client_secret]:
            raise Refusal(401, "invalid_client", "the client id or secret is wrong")
        if call.parameters.get("grant_type") != self.grant_type:
            raise Refusal(400, "unsupported_grant_type", f"only {self.grant_type} is offered")
        token, lifetime = f"oauth-{secrets.token_hex(24)}", self.lifetime_for(call, 3600)
        if self.claims:
            token = f"{_segment({'alg': 'RS256'})}.{_segment(self.claims)}.{token}"
        if lifetime > 0:
            self.tokens.append(token)
        return json_reply({"access_token": token, "token_type": "Bearer", "expires_in": lifetime})

    def refuse(self, refusal: Refusal) -> Reply:
        error = {"error": refusal.code, "error_description": refusal.message}
        return json_reply(error, refusal.status)


def _segment(value: object) -> str:
    return urlsafe_b64encode(json.dumps(value).encode()).decode().rstrip("=")


def _basic(header: str) -> list[str]:
    """RFC 6749 has the id and the secret form-encoded before they are joined."""
    if not header.startswith("Basic "):
        return []
    return [unquote_plus(part) for part in b64decode(header[6:]).decode().split(":", 1)]
