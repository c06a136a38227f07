"""CodeArtifact, as far as tokens go."""

import secrets
import ssl
from dataclasses import dataclass

from fakes import sigv4
from fakes.keys import ACCOUNT, Keys
from fakes.server import Reply, Request, json_reply
from fakes.service import Call, Refusal, Service


@dataclass
class Issued:
    call: Call
    expires: float


class CodeArtifact(Service):
    throttled = (429, "ThrottlingException")

    def __init__(self, keys: Keys, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(keys, tls)
        # Each with its owner.
        self.domains = {("shop", ACCOUNT)}
        self.tokens: dict[str, Issued] = {}

    def accepts(self, token: str) -> bool:
        return token in self.tokens and self.clock.now() < self.tokens[token].expires

    def parse(self, request: Request) -> Call:
        is_known = (request.method, request.path) == ("POST", "/v1/authorization-token")
        action = "GetAuthorizationToken" if is_known else ""
        return sigv4.claimed_call(action, request.query, request, self.keys)

    def answer(self, call: Call) -> Reply:
        key = sigv4.verify(call.request, "codeartifact", self.keys)
        if not call.action:
            raise Refusal(404, "UnknownOperationException", "there is no such call")
        owner = call.parameters.get("domain-owner", key.identity.account)
        if (call.required("domain"), owner) not in self.domains:
            raise Refusal(404, "ResourceNotFoundException", "Domain not found.")
        duration = int(call.parameters.get("duration", 43_200))
        if duration == 0 and key.expires:
            expires = key.expires
        elif 900 <= duration <= 43_200:
            # Whatever the session has left.
            expires = int(self.clock.now()) + duration
        else:
            raise Refusal(
                400, "ValidationException", "the duration is 900 to 43200, or a session's"
            )
        token = secrets.token_urlsafe(600)
        self.tokens[token] = Issued(call, expires)
        return json_reply({"authorizationToken": token, "expiration": expires})
