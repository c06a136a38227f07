"""Instance metadata, version 2 only."""

import secrets

from fakes.clock import timestamp
from fakes.keys import ACCOUNT, Keys, role_identity
from fakes.server import Reply, Request, json_reply
from fakes.service import Call, Refusal, Service

_TTL = "x-aws-ec2-metadata-token-ttl-seconds"
_ROLES = "/latest/meta-data/iam/security-credentials"


class Imds(Service):
    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        self.role: str | None = "instance"  # None for an instance without one
        self.region = "us-east-1"
        self._tokens: dict[str, float] = {}

    def parse(self, request: Request) -> Call:
        actions = {
            ("PUT", "/latest/api/token"): "GetToken",
            ("GET", _ROLES): "ListRoles",
            ("GET", f"{_ROLES}/{self.role}"): "GetCredentials",
            ("GET", "/latest/meta-data/placement/region"): "GetRegion",
        }
        route = request.method, request.path.rstrip("/")
        return Call(actions.get(route, request.path), {}, request)

    def answer(self, call: Call) -> Reply:
        if call.action == "GetToken":
            return self._token(call.headers.get(_TTL, ""))
        if self._tokens.get(call.headers.get("x-aws-ec2-metadata-token"), 0) <= self.clock.now():
            raise Refusal(401, "Unauthorized", "a live token is required")
        match call.action:
            case "GetRegion":
                return Reply(body=self.region.encode())
            case "ListRoles" if self.role:
                return Reply(body=self.role.encode())
            case "GetCredentials" if self.role:
                identity = role_identity(f"arn:aws:iam::{ACCOUNT}:role/{self.role}", "i-0123")
                key = self.keys.issue(identity, self.lifetime_for(call, 6 * 3600))
                updated = timestamp(self.clock.now())
                status = {"Code": "Success", "Type": "AWS-HMAC", "LastUpdated": updated}
                return json_reply(status | key.document("Token"))
        raise Refusal(404, "NotFound", "there is no such metadata")

    def _token(self, ttl: str) -> Reply:
        if not ttl.isdecimal() or not 1 <= int(ttl) <= 21_600:
            raise Refusal(400, "BadRequest", "the TTL must be 1 to 21600")
        token = secrets.token_hex(16)
        self._tokens[token] = self.clock.now() + int(ttl)
        return Reply(body=token.encode(), headers={_TTL: ttl})
