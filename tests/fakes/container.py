"""The credentials endpoint that ECS and EKS give a container."""

import secrets

from fakes.keys import ACCOUNT, Keys, role_identity
from fakes.server import Reply, Request, json_reply
from fakes.service import Call, Refusal, Service


class Container(Service):
    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        self.role = "task"
        self.token = secrets.token_hex(16)

    @property
    def variables(self) -> dict[str, str]:
        return {
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{self.url}/credentials",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN": self.token,
        }

    def parse(self, request: Request) -> Call:
        known = (request.method, request.path) == ("GET", "/credentials")
        return Call("GetCredentials" if known else request.path, request.query, request)

    def answer(self, call: Call) -> Reply:
        if call.action != "GetCredentials":
            raise Refusal(404, "NotFound", f"there is no route {call.action}")
        if call.headers.get("authorization") != self.token:
            raise Refusal(401, "AccessDenied", "the authorization token is wrong")
        arn = f"arn:aws:iam::{ACCOUNT}:role/{self.role}"
        key = self.keys.issue(role_identity(arn, "container"), self.lifetime_for(call, 6 * 3600))
        return json_reply(key.document("Token") | {"RoleArn": arn, "AccountId": ACCOUNT})

    def refuse(self, refusal: Refusal) -> Reply:
        return json_reply({"code": refusal.code, "message": refusal.message}, refusal.status)
