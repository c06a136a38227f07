"""ECR and public ECR, as far as passwords go."""

import secrets
import ssl
from base64 import b64encode

from fakes import sigv4
from fakes.keys import Keys
from fakes.server import Reply, Request, json_reply
from fakes.service import Call, Refusal, Service

_TARGETS = {
    "AmazonEC2ContainerRegistry_V20150921.GetAuthorizationToken": "ecr",
    "SpencerFrontendService.GetAuthorizationToken": "ecr-public",
}


class Ecr(Service):
    """A call's action is the service that it is for."""

    def __init__(self, keys: Keys, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(keys, tls)
        self.passwords: dict[str, Call] = {}

    def parse(self, request: Request) -> Call:
        service = _TARGETS.get(request.headers.get("x-amz-target", ""), "")
        return sigv4.claimed_call(service, {}, request, self.keys)

    def answer(self, call: Call) -> Reply:
        sigv4.verify(call.request, call.action, self.keys)
        is_public = call.action == "ecr-public"
        if is_public and call.region != "us-east-1":
            raise Refusal(400, "UnsupportedCommandException", "it is only in us-east-1")
        password = secrets.token_urlsafe(40)
        self.passwords[password] = call
        data = {
            "authorizationToken": b64encode(f"AWS:{password}".encode()).decode(),
            "expiresAt": self.clock.now() + self.lifetime_for(call, 12 * 3600),
        }
        return json_reply({"authorizationData": data if is_public else [data]})
