"""STS, with the rules on durations, names, trust and MFA that moto leaves out."""

import re
import ssl
from dataclasses import replace
from datetime import datetime
from email.utils import formatdate
from typing import Any
from xml.sax.saxutils import escape

from fakes import policies, sigv4
from fakes.iam import Iam, Role
from fakes.keys import Identity, Key, Keys, role_identity
from fakes.server import Reply, Request
from fakes.service import Call, Refusal, Service

_NAMESPACE = "https://sts.amazonaws.com/doc/2011-06-15/"
_FORMS = {
    "RoleArn": r"arn:[\w-]+:iam::\d{12}:role/\S+",
    "RoleSessionName": r"[\w+=,.@-]{2,64}",
    "ExternalId": r"[\w+=,.@:/-]{2,1224}",
    "SerialNumber": r"[\w+=/:,.@-]{9,256}",
    "TokenCode": r"\d{6}",
    "DurationSeconds": r"\d+",
    "SourceIdentity": r"[\w+=,.@-]{2,256}",
    "Name": r"[\w+=,.@-]{2,32}",
    "Policy": r"[\t\n\r -\xff]{1,2048}",
    "ScopedSessionDescription": r"[ -~]{2,256}",
    "WebIdentityToken": r"(?s).{4,20000}",
}


class Sts(Service):
    throttled = (400, "Throttling")
    failed = (503, "ServiceUnavailable")

    def __init__(self, keys: Keys, iam: Iam, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(keys, tls)
        self._iam = iam
        self.disabled_regions: set[str] = set()
        self.forms = dict(_FORMS)
        # When set, STS's clock is this far from the test's, and its replies say so.
        self.skew: int | None = None

    def parse(self, request: Request) -> Call:
        parameters = request.query | request.form
        call = Call(parameters.pop("Action", ""), parameters, request)
        if claimed := sigv4.claim(request):
            call.access_key_id, call.region = claimed["key"], claimed["region"]
            if key := self.keys.issued.get(claimed["key"]):
                call.caller = key.identity
        return call

    def answer(self, call: Call) -> Reply:
        if call.region in self.disabled_regions:
            raise Refusal(403, "RegionDisabledException", f"STS is off in {call.region}")
        match call.action:
            case "GetCallerIdentity":
                who = self._signer(call).identity
                result = {"Arn": who.arn, "Account": who.account, "UserId": f"ID:{who.name}"}
            case "GetSessionToken":
                result = self._get_session_token(call)
            case "GetFederationToken":
                result = self._get_federation_token(call)
            case "GetScopedCredentials":
                result = self._get_scoped_credentials(call)
            case "AssumeRole":
                result = self._assume_role(call)
            case "AssumeRoleWithWebIdentity":
                result = self._assume_role_with_web_identity(call)
            case _:
                raise Refusal(400, "InvalidAction", f"there is no action {call.action!r}")
        return _xml_reply(200, f"{call.action}Response", {f"{call.action}Result": result})

    def refuse(self, refusal: Refusal) -> Reply:
        side = "Sender" if refusal.status < 500 else "Receiver"
        error = {"Type": side, "Code": refusal.code, "Message": refusal.message}
        return _xml_reply(refusal.status, "ErrorResponse", {"Error": error, "RequestId": "fake"})

    def _exchange(self, request: Request) -> Reply:
        reply = super()._exchange(request)
        if self.skew is not None:
            reply.headers["Date"] = formatdate(self.clock.now() + self.skew, usegmt=True)
        return reply

    def _signer(self, call: Call) -> Key:
        if self.skew is not None:
            signed = datetime.fromisoformat(call.headers["x-amz-date"]).timestamp()
            if abs(signed - self.clock.now() - self.skew) > 300:
                raise Refusal(403, "SignatureDoesNotMatch", "Signature expired: it is too old")
        return sigv4.verify(call.request, "sts", self.keys)

    def _get_session_token(self, call: Call) -> dict[str, Any]:
        signer = self._signer(call)
        _validate(self.forms, call)
        duration = _duration(call, 43_200, 129_600, "the limit for a session")
        if signer.token:
            raise Refusal(403, "AccessDenied", "GetSessionToken needs long-term keys")
        user = signer.identity
        mfa = self._spend_code(call, user)
        name = "mfa-session" if mfa else "session"
        session = replace(user, kind="session", name=name, parent=user, mfa=mfa, opened=call.time)
        return self._issue(call, session, duration)

    def _get_federation_token(self, call: Call) -> dict[str, Any]:
        signer = self._signer(call)
        _validate(self.forms, call, "Name")
        if signer.token:
            raise Refusal(403, "AccessDenied", "GetFederationToken needs long-term keys")
        user, name = signer.identity, call.parameters["Name"]
        arn = f"arn:aws:sts::{user.account}:federated-user/{name}"
        who = Identity("federated", "federated", user.account, arn, arn, user)
        duration = _duration(call, 43_200, 129_600, "the limit for a session")
        return self._issue(call, replace(who, policies=_policies(call)), duration)

    def _get_scoped_credentials(self, call: Call) -> dict[str, Any]:
        signer = self._signer(call)
        _validate(self.forms, call, "Policy")
        who, document = signer.identity, call.parameters["Policy"]
        if not signer.expires:
            raise Refusal(403, "AccessDenied", "GetScopedCredentials needs temporary credentials")
        own = f"arn:aws:sts::{who.account}:self"
        policies.authorize(who, "sts:GetScopedCredentials", own, call.time)
        if _policies(call) != (document,) or len(who.scopes) >= 3:
            raise Refusal(400, "ValidationError", "only three layers, each with only a document")
        left = signer.expires - int(call.time)
        duration = int(call.parameters.get("DurationSeconds", left))
        if duration > left:
            raise Refusal(400, "InsufficientSessionLifetime", "the calling session ends sooner")
        scoped = replace(who, scopes=(*who.scopes, document))
        key = self.keys.issue(scoped, min(left, self.lifetime_for(call, duration)))
        return {"Credentials": key.document()}

    def _assume_role(self, call: Call) -> dict[str, Any]:
        signer = self._signer(call)
        _validate(self.forms, call, "RoleArn", "RoleSessionName")
        caller, arn = signer.identity, call.parameters["RoleArn"]
        policies.authorize(caller, "sts:AssumeRole", arn, call.time)
        mfa = self._spend_code(call, caller) or caller.mfa
        role = self._iam.roles.get(arn)
        if role and caller.kind == "session" and call.time - caller.opened > role.longest_mfa_age:
            mfa = False
        principal = caller.parent if caller.kind == "session" else caller
        if not role or not role.admits(principal, call.parameters.get("ExternalId"), mfa):
            message = f"{caller.arn} is not authorized to perform sts:AssumeRole on {arn}"
            raise Refusal(403, "AccessDenied", message)
        if signer.token:
            _duration(call, 3600, 3600, "the limit for temporary credentials")
        return self._enter(call, role, caller, mfa, **_marks(call, role, caller))

    def _assume_role_with_web_identity(self, call: Call) -> dict[str, Any]:
        _validate(self.forms, call, "RoleArn", "RoleSessionName", "WebIdentityToken")
        token = call.parameters["WebIdentityToken"]
        role = self._iam.roles.get(call.parameters["RoleArn"])
        if not role:
            raise Refusal(403, "AccessDenied", "not authorized for sts:AssumeRoleWithWebIdentity")
        if role.web_tokens is not None and token not in role.web_tokens:
            raise Refusal(400, "InvalidIdentityToken", "the token is not from a trusted issuer")
        return self._enter(call, role, Identity("web", token, "", "", ""), mfa=False)

    def _enter(
        self, call: Call, role: Role, caller: Identity, mfa: bool, **marks: Any
    ) -> dict[str, Any]:
        duration = _duration(call, 3600, min(role.max_duration, 43_200), "the role's maximum")
        session = call.parameters["RoleSessionName"]
        identity = replace(role_identity(call.parameters["RoleArn"], session, caller, mfa), **marks)
        identity = replace(identity, policies=_policies(call))
        user = {"Arn": identity.arn, "AssumedRoleId": f"ID:{session}"}
        return self._issue(call, identity, duration) | {"AssumedRoleUser": user}

    def _issue(self, call: Call, identity: Identity, duration: int) -> dict[str, Any]:
        key = self.keys.issue(identity, self.lifetime_for(call, duration))
        return {"Credentials": key.document()}

    def _spend_code(self, call: Call, caller: Identity) -> bool:
        serial, code = call.parameters.get("SerialNumber"), call.parameters.get("TokenCode")
        if serial is None and code is None:
            return False
        device = self._iam.devices.get(serial)
        owned = device and any(link.arn == device.owner for link in caller.chain)
        if not owned or code not in device.unused_codes:
            raise Refusal(
                403, "AccessDenied", "MultiFactorAuthentication failed: bad device or code"
            )
        device.unused_codes.remove(code)
        return True


def _validate(forms: dict[str, str], call: Call, *required: str) -> None:
    for name, form in forms.items():
        checked = name in required or name in call.parameters
        if checked and not re.fullmatch(form, call.parameters.get(name, ""), re.ASCII):
            raise Refusal(400, "ValidationError", f"{name} must match {form}")


def _policies(call: Call) -> tuple[str, ...]:
    named = {name: it for name, it in call.parameters.items() if name.startswith("PolicyArns")}
    documents = [call.parameters["Policy"]] if "Policy" in call.parameters else []
    if len(named) > 10 or not all(re.fullmatch(r"arn:\S+:policy/\S+", it) for it in named.values()):
        raise Refusal(400, "ValidationError", "the policy ARNs are not well formed")
    for document in documents:
        policies.check_form(document)
    return (*documents, *named.values())


def _marks(call: Call, role: Role, caller: Identity) -> dict[str, Any]:
    """Session tags and the source identity, with what the caller's session passes on."""

    def members(prefix: str, suffix: str = "") -> list[str]:
        pattern = rf"{prefix}\.member\.\d+{suffix}"
        return [value for name, value in call.parameters.items() if re.fullmatch(pattern, name)]

    keys, values = members("Tags", r"\.Key"), members("Tags", r"\.Value")
    transitive, source = members("TransitiveTagKeys"), call.parameters.get("SourceIdentity")
    inherited = {key: value for key, value in caller.tags if key in caller.transitive}
    folded = [key.lower() for key in (*keys, *inherited)]
    if (
        len(keys) > 50
        or not all(re.fullmatch(r"[\w .:/=+@-]{1,128}", key) for key in keys)
        or not all(re.fullmatch(r"[\w .:/=+@-]{0,256}", value) for value in values)
    ):
        raise Refusal(400, "ValidationError", "the session tags are not well formed")
    if len(set(folded)) < len(folded) or not {key.lower() for key in transitive} <= set(folded):
        raise Refusal(400, "InvalidParameterValue", "a tag key is repeated, or is not set")
    if caller.source_identity and source not in (None, caller.source_identity):
        raise Refusal(400, "ValidationError", "the source identity cannot be changed")
    if (keys or source) and not role.takes_marks:
        raise Refusal(403, "AccessDenied", "not authorized for sts:TagSession")
    return {
        "tags": (*inherited.items(), *zip(keys, values, strict=True)),
        "transitive": (*inherited, *transitive),
        "source_identity": source or caller.source_identity,
    }


def _duration(call: Call, default: int, longest: int, reason: str) -> int:
    duration = int(call.parameters.get("DurationSeconds", default))
    if not 900 <= duration <= longest:
        raise Refusal(400, "ValidationError", f"DurationSeconds must be 900 to {longest}, {reason}")
    return duration


def _xml_reply(status: int, root: str, content: dict[str, Any]) -> Reply:
    body = f'<{root} xmlns="{_NAMESPACE}">{_xml(content)}</{root}>'
    return Reply(status, body.encode(), {"Content-Type": "text/xml"})


def _xml(content: dict[str, Any] | str) -> str:
    if isinstance(content, str):
        return escape(content)
    return "".join(f"<{name}>{_xml(value)}</{name}>" for name, value in content.items())
