"""The service behind `aws login`: refreshes a session whose holder proves its key."""

import json
import secrets
import ssl
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec

from fakes import dpop
from fakes.clock import timestamp
from fakes.federation import Federation
from fakes.keys import Identity, Key, Keys, user_identity
from fakes.portal import write_cache_file
from fakes.server import Reply, Request, json_reply
from fakes.service import Call, Refusal, Service
from fakes.tls import private_pem

CLIENT_ID = "arn:aws:signin:::devtools/same-device"
_LIFETIME = 900


@dataclass
class _Login:
    identity: Identity
    key: ec.EllipticCurvePublicKey
    ends: float
    ending: str = "TOKEN_EXPIRED"
    used_proofs: set[str] = field(default_factory=set)


class _Denial(Refusal):
    def __init__(self, reason: str) -> None:
        super().__init__(401, "AccessDeniedException", "the session cannot be refreshed")
        self.reason = reason


class Signin(Service):
    throttled = (429, "TooManyRequestsError")

    def __init__(self, keys: Keys, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(keys, tls)
        self._logins: dict[str, _Login] = {}  # by the current refresh token
        self.federation = Federation(keys)

    def write_cache(self, home: Path, login_session: str, lifetime: int = _LIFETIME) -> Path:
        """Signs in as `aws login` does. `login_session` is a user's ARN."""
        account, name = login_session.split(":")[4], login_session.rpartition("/")[2]
        proof_key = ec.generate_private_key(ec.SECP256R1())
        identity = user_identity(name, account, "login")
        login = _Login(identity, proof_key.public_key(), self.clock.now() + 12 * 3600)
        key = self.keys.issue(identity, lifetime)
        cached = {
            "accessToken": _fields(key)
            | {"accountId": account, "expiresAt": timestamp(key.expires)},
            "tokenType": "aws_sigv4",
            "clientId": CLIENT_ID,
            "refreshToken": self._new_refresh_token(login),
            "idToken": "opaque-id-token",
            "dpopKey": private_pem(proof_key).decode(),
        }
        digest = sha256(login_session.encode()).hexdigest()
        return write_cache_file(home / ".aws/login/cache" / f"{digest}.json", cached)

    def end_sessions(self, reason: str = "TOKEN_EXPIRED") -> None:
        with self._lock:
            for login in self._logins.values():
                login.ends, login.ending = self.clock.now(), reason

    def parse(self, request: Request) -> Call:
        if (request.method, request.path) == ("GET", "/federation"):
            return Call(request.query.get("Action", ""), request.query, request)
        known = (request.method, request.path) == ("POST", "/v1/token")
        action = "CreateOAuth2Token" if known else request.path
        call = Call(action, json.loads(request.body or "{}"), request)
        if login := self._logins.get(call.parameters.get("refreshToken")):
            call.caller = login.identity
        return call

    def answer(self, call: Call) -> Reply:
        if call.request.path == "/federation":
            return self.federation.answer(call)
        asked = call.action, call.parameters.get("grantType"), call.parameters.get("clientId")
        if asked != ("CreateOAuth2Token", "refresh_token", CLIENT_ID):
            raise Refusal(400, "ValidationException", "this is not a refresh by a known client")
        token = call.required("refreshToken")
        login = self._logins.get(token)
        if not login or login.ends <= self.clock.now():
            raise _Denial(login.ending if login else "TOKEN_EXPIRED")
        self._check_proof(call, login)
        del self._logins[token]
        lifetime = self.lifetime_for(call, _LIFETIME)
        return json_reply(
            {
                "accessToken": _fields(self.keys.issue(login.identity, lifetime)),
                "tokenType": "aws_sigv4",
                "expiresIn": lifetime,
                "refreshToken": self._new_refresh_token(login),
            }
        )

    def refuse(self, refusal: Refusal) -> Reply:
        usual = "INVALID_REQUEST" if refusal.status < 500 else "server_error"
        reason = refusal.reason if isinstance(refusal, _Denial) else usual
        reply = json_reply({"error": reason, "message": refusal.message}, refusal.status)
        reply.headers["x-amzn-ErrorType"] = refusal.code
        return reply

    def _check_proof(self, call: Call, login: _Login) -> None:
        claims = dpop.verified_claims(call.headers.get("dpop", ""), login.key) or {}
        for_this_call = (claims.get("htm"), claims.get("htu")) == ("POST", f"{self.url}/v1/token")
        unused = claims.get("jti") and claims["jti"] not in login.used_proofs
        if not (for_this_call and unused and self.clock.is_recent(claims.get("iat", 0), 300)):
            raise Refusal(400, "ValidationException", "the DPoP proof is not valid")
        login.used_proofs.add(claims["jti"])

    def _new_refresh_token(self, login: _Login) -> str:
        token = f"refresh-{secrets.token_hex(24)}"
        self._logins[token] = login
        return token


class ScriptedSignin(Signin):
    """Gives the replies that it was handed, in turn, whoever asks."""

    def __init__(self, keys: Keys, replies: list[Reply]) -> None:
        super().__init__(keys)
        self._replies = iter(replies)

    def answer(self, call: Call) -> Reply:
        if reply := next(self._replies, None):
            return reply
        raise Refusal(400, "ValidationException", "no more calls were expected")


def _fields(key: Key) -> dict[str, str | None]:
    return {"accessKeyId": key.id, "secretAccessKey": key.secret, "sessionToken": key.token}
