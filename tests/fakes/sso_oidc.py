"""SSO-OIDC: client registration, the device and PKCE flows, and refresh.

The pages that a person would see, /authorize and /device, approve whoever fetches them.
"""

import json
import re
import secrets
import ssl
from base64 import urlsafe_b64encode
from dataclasses import dataclass
from hashlib import sha256
from urllib.parse import urlencode

from fakes.keys import Keys
from fakes.portal import Portal, Registration, SignIn
from fakes.server import Reply, Request, json_reply
from fakes.service import Call, Refusal, Service

DEVICE_GRANT = "urn:ietf:params:oauth:grant-type:device_code"
_ACTIONS = {
    ("POST", "/client/register"): "RegisterClient",
    ("POST", "/device_authorization"): "StartDeviceAuthorization",
    ("POST", "/token"): "CreateToken",
    ("GET", "/authorize"): "Authorize",
    ("GET", "/device"): "ApproveDevice",
}
_TIMER_SLACK = 0.25


@dataclass
class _Device:
    client_id: str
    user_code: str
    expires: float
    interval: int
    last_poll: float = 0
    approved: bool | None = None


class SsoOidc(Service):
    def __init__(self, keys: Keys, portal: Portal, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(keys, tls)
        self._portal = portal
        self.poll_interval = 1
        self.slow_downs = 0  # how many punctual polls are told to slow down all the same
        self._devices: dict[str, _Device] = {}
        self._authorizations: dict[str, dict[str, str]] = {}

    def decide_devices(self, approved: bool = True, user_code: str | None = None) -> None:
        """Answers for the person, on one waiting device or on all."""
        with self._lock:
            for device in self._devices.values():
                if user_code in (None, device.user_code):
                    device.approved = approved

    def parse(self, request: Request) -> Call:
        action = _ACTIONS.get((request.method, request.path), request.path)
        return Call(action, request.query | json.loads(request.body or "{}"), request)

    def answer(self, call: Call) -> Reply:
        match call.action:
            case "RegisterClient":
                return self._register(call)
            case "StartDeviceAuthorization":
                return self._start_device(call)
            case "ApproveDevice":
                self.decide_devices(user_code=call.required("user_code"))
                return Reply(body=b"approved")
            case "Authorize":
                return self._authorize(call)
            case "CreateToken":
                sign_in = self._redeem(call)
                lifetime = self.lifetime_for(call, self._portal.usual_lifetime(sign_in))
                return json_reply(self._portal.issue_tokens(sign_in, lifetime))
        raise Refusal(404, "InvalidRequestException", f"there is no route {call.action}")

    def refuse(self, refusal: Refusal) -> Reply:
        error = re.sub(r"\B(?=[A-Z])", "_", refusal.code.removesuffix("Exception")).lower()
        reply = json_reply({"error": error, "error_description": refusal.message}, refusal.status)
        reply.headers["x-amzn-ErrorType"] = refusal.code
        return reply

    def _register(self, call: Call) -> Reply:
        call.required("clientName")
        if call.required("clientType") != "public":
            raise Refusal(400, "InvalidClientMetadataException", "clientType must be public")
        grants = call.parameters.get("grantTypes", [])
        redirects = []
        if "authorization_code" in grants:
            call.required("issuerUrl")
            redirects = call.required("redirectUris")
            if redirects != ["http://127.0.0.1/oauth/callback"]:
                raise Refusal(400, "InvalidRedirectUriException", "register loopback, with no port")
        client = self._portal.register(call.parameters.get("scopes", []), grants, redirects)
        return json_reply(
            {
                "clientId": client.id,
                "clientSecret": client.secret,
                "clientIdIssuedAt": int(self.clock.now()),
                "clientSecretExpiresAt": client.expires,
            }
        )

    def _client(self, call: Call, grant: str) -> Registration:
        client = self._portal.registrations.get(call.required("clientId"))
        known = client and client.secret == call.required("clientSecret")
        if not known or client.expires <= self.clock.now():
            raise Refusal(401, "InvalidClientException", "the client is unknown or has expired")
        if grant not in (client.grant_types or [DEVICE_GRANT, "refresh_token"]):
            raise Refusal(400, "UnauthorizedClientException", f"{grant} is not registered")
        return client

    def _start_device(self, call: Call) -> Reply:
        client = self._client(call, DEVICE_GRANT)
        call.required("startUrl")
        code, user_code = secrets.token_hex(16), secrets.token_bytes(4).hex("-", 2).upper()
        expires = self.clock.now() + 600
        self._devices[code] = _Device(client.id, user_code, expires, self.poll_interval)
        return json_reply(
            {
                "deviceCode": code,
                "userCode": user_code,
                "verificationUri": f"{self.url}/device",
                "verificationUriComplete": f"{self.url}/device?user_code={user_code}",
                "expiresIn": 600,
                "interval": self.poll_interval,
            }
        )

    def _authorize(self, call: Call) -> Reply:
        client = self._portal.registrations.get(call.required("client_id"))
        redirect = call.required("redirect_uri")
        if not client or re.sub(r":\d+/", "/", redirect) not in client.redirect_uris:
            raise Refusal(400, "InvalidRequestException", "the redirect is not registered")
        form = call.required("response_type"), call.required("code_challenge_method")
        if form != ("code", "S256"):
            raise Refusal(400, "InvalidRequestException", "only a code with S256 is offered")
        if not set(re.split("[ ,]", call.required("scopes"))) <= set(client.scopes):
            raise Refusal(400, "InvalidScopeException", "a scope is not registered")
        call.required("code_challenge")
        code = secrets.token_hex(16)
        self._authorizations[code] = call.parameters
        query = urlencode({"code": code, "state": call.required("state")})
        return Reply(302, headers={"Location": f"{redirect}?{query}"})

    def _redeem(self, call: Call) -> SignIn:
        grant = call.required("grantType")
        client = self._client(call, grant)
        if grant == "refresh_token":
            return self._refreshed(client, call.required("refreshToken"))
        if grant == DEVICE_GRANT:
            self._poll(client, call.required("deviceCode"))
        else:
            self._check_verifier(client, call)
        return self._portal.sign_in(client)

    def _refreshed(self, client: Registration, token: str) -> SignIn:
        for sign_in in self._portal.sign_ins:
            current = sign_in.registration is client and sign_in.refresh_token == token
            if current and self.clock.now() < sign_in.ends:
                return sign_in
        raise Refusal(400, "InvalidGrantException", "the refresh token is not valid")

    def _poll(self, client: Registration, code: str) -> None:
        device, now = self._devices.get(code), self.clock.now()
        if not device or device.client_id != client.id:
            raise Refusal(400, "InvalidGrantException", "the device code is not valid")
        if device.expires <= now:
            raise Refusal(400, "ExpiredTokenException", "the device code has expired")
        early = now - device.last_poll < device.interval - _TIMER_SLACK
        device.last_poll = now
        if early or self.slow_downs:
            self.slow_downs = max(self.slow_downs - 1, 0)
            device.interval += 5
            raise Refusal(400, "SlowDownException", "poll less often")
        if device.approved is None:
            raise Refusal(400, "AuthorizationPendingException", "nobody has approved yet")
        del self._devices[code]
        if not device.approved:
            raise Refusal(400, "AccessDeniedException", "the person declined")

    def _check_verifier(self, client: Registration, call: Call) -> None:
        asked = self._authorizations.pop(call.required("code"), {})
        verifier = call.required("codeVerifier")
        challenge = urlsafe_b64encode(sha256(verifier.encode()).digest()).decode().rstrip("=")
        shown = {
            "client_id": client.id,
            "redirect_uri": call.required("redirectUri"),
            "code_challenge": challenge,
        }
        well_formed = re.fullmatch(r"[\w.~-]{43,128}", verifier, re.ASCII)
        if not well_formed or not shown.items() <= asked.items():
            raise Refusal(400, "InvalidGrantException", "the code or its verifier is not valid")
