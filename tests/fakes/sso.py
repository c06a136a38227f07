"""The IAM Identity Center portal API: accounts, roles and their credentials."""

import ssl
import time

from fakes.keys import Identity, Keys, role_identity
from fakes.portal import Portal, SignIn
from fakes.server import Reply, Request, json_reply
from fakes.service import Call, Refusal, Service

_ACTIONS = {
    ("GET", "/federation/credentials"): "GetRoleCredentials",
    ("GET", "/assignment/accounts"): "ListAccounts",
    ("GET", "/assignment/roles"): "ListAccountRoles",
    ("POST", "/logout"): "Logout",
}


class Sso(Service):
    def __init__(self, keys: Keys, portal: Portal, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(keys, tls)
        self._portal = portal
        self.page_size = 2
        self.seconds_a_call = 0.0

    def parse(self, request: Request) -> Call:
        time.sleep(self.seconds_a_call)
        action = _ACTIONS.get((request.method, request.path), request.path)
        call = Call(action, request.query, request)
        if sign_in := self._holder(call):
            call.caller = Identity("sso", sign_in.user, "", "", "")
        return call

    def answer(self, call: Call) -> Reply:
        sign_in = self._holder(call)
        if not sign_in:
            raise Refusal(401, "UnauthorizedException", "the access token is not valid")
        match call.action:
            case "GetRoleCredentials":
                return self._get_role_credentials(call)
            case "ListAccounts":
                accounts = [
                    {"accountId": account, "accountName": name, "emailAddress": "root@example.com"}
                    for account, name in self._portal.account_names.items()
                ]
                return self._page(call, "accountList", accounts)
            case "ListAccountRoles":
                account = call.required("account_id")
                names = self._portal.roles.get(account, [])
                roles = [{"accountId": account, "roleName": name} for name in names]
                return self._page(call, "roleList", roles)
            case "Logout":
                sign_in.ends = self.clock.now()
                return json_reply({})
        raise Refusal(404, "ResourceNotFoundException", f"there is no route {call.action}")

    def _holder(self, call: Call) -> SignIn | None:
        return self._portal.holder_of(call.headers.get("x-amz-sso_bearer_token", ""))

    def _get_role_credentials(self, call: Call) -> Reply:
        account, role = call.required("account_id"), call.required("role_name")
        if role not in self._portal.roles.get(account, []):
            raise Refusal(403, "ForbiddenException", "No access")
        arn = f"arn:aws:iam::{account}:role/{role}"
        identity = role_identity(arn, call.caller.name, call.caller)
        key = self.keys.issue(identity, self.lifetime_for(call, 3600))
        credentials = {
            "accessKeyId": key.id,
            "secretAccessKey": key.secret,
            "sessionToken": key.token,
            "expiration": key.expires * 1000,
        }
        return json_reply({"roleCredentials": credentials})

    def _page(self, call: Call, name: str, items: list[dict[str, str]]) -> Reply:
        start = int(call.parameters.get("next_token", 0))
        end = start + min(self.page_size, int(call.parameters.get("max_result", self.page_size)))
        return json_reply({name: items[start:end], "nextToken": str(end) if items[end:] else None})
