"""IAM's calls on a user's own access keys, with the limit of two and the delay of a new one."""

import ssl
from xml.sax.saxutils import escape

from fakes import sigv4
from fakes.clock import timestamp
from fakes.keys import Identity, Key, Keys
from fakes.server import Reply, Request
from fakes.service import Call, Refusal, Service


class AccessKeys(Service):
    throttled = (400, "Throttling")
    failed = (500, "ServiceFailure")

    def __init__(self, keys: Keys, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(keys, tls)
        self.delay = 1.0
        self.mfa_required = False

    def of(self, user: Identity) -> list[Key]:
        own = [key for key in self.keys.issued.values() if key.identity == user and not key.token]
        return [key for key in own if key.id not in self.keys.deleted]

    def parse(self, request: Request) -> Call:
        parameters = request.form
        return sigv4.claimed_call(parameters.pop("Action", ""), parameters, request, self.keys)

    def answer(self, call: Call) -> Reply:
        user = self._user(call)
        named = [key for key in self.of(user) if key.id == call.parameters.get("AccessKeyId")]
        match call.action, named:
            case "ListAccessKeys", _:
                members = "".join(f"<member>{self._fields(key)}</member>" for key in self.of(user))
                result = f"<AccessKeyMetadata>{members}</AccessKeyMetadata>"
            case "CreateAccessKey", _:
                if len(self.of(user)) >= 2:
                    raise Refusal(409, "LimitExceeded", "the quota AccessKeysPerUser is 2")
                key = self.keys.issue(user)
                self.keys.known_from[key.id] = self.clock.now() + self.delay
                secret = f"<SecretAccessKey>{key.secret}</SecretAccessKey>"
                result = f"<AccessKey>{self._fields(key)}{secret}</AccessKey>"
            case "DeleteAccessKey", [key]:
                self.keys.deleted.add(key.id)
                result = ""
            case "GetAccessKeyLastUsed", [key]:
                used = f"<LastUsedDate>{timestamp(call.time)}</LastUsedDate>"
                used = used if key.id in self.keys.used else ""
                result = f"<AccessKeyLastUsed>{used}<Region>N/A</Region></AccessKeyLastUsed>"
            case _:
                raise Refusal(404, "NoSuchEntity", "there is no such key or action")
        name = call.action
        body = f"<{name}Response><{name}Result>{result}</{name}Result></{name}Response>"
        return Reply(200, body.encode(), {"Content-Type": "text/xml"})

    def refuse(self, refusal: Refusal) -> Reply:
        error = f"<Code>{refusal.code}</Code><Message>{escape(refusal.message)}</Message>"
        return Reply(
            refusal.status, f"<ErrorResponse><Error>{error}</Error></ErrorResponse>".encode()
        )

    def _user(self, call: Call) -> Identity:
        who = sigv4.verify(call.request, "iam", self.keys).identity
        if who.kind == "session" and not who.mfa:
            raise Refusal(403, "InvalidClientTokenId", "a session without MFA cannot call IAM")
        user = who.parent if who.kind == "session" else who
        unnamed = who.kind == "user" or call.action == "GetAccessKeyLastUsed"
        is_own = call.parameters.get("UserName", user.name if unnamed else None) == user.name
        if user.kind != "user" or not is_own or (self.mfa_required and not who.mfa):
            raise Refusal(403, "AccessDenied", f"{who.arn} may not perform iam:{call.action}")
        return user

    def _fields(self, key: Key) -> str:
        status = "Inactive" if key.id in self.keys.deactivated else "Active"
        return (
            f"<UserName>{key.identity.name}</UserName><AccessKeyId>{key.id}</AccessKeyId>"
            f"<Status>{status}</Status><CreateDate>{timestamp(key.made)}</CreateDate>"
        )
