"""Checks Signature Version 4 the way a service does, sharing no code with any SDK."""

import hmac
import re
from datetime import datetime
from hashlib import sha256
from urllib.parse import quote

from fakes.keys import Key, Keys
from fakes.server import Request
from fakes.service import Call, Refusal

_AUTHORIZATION = re.compile(
    r"AWS4-HMAC-SHA256 Credential=(?P<key>[^/]+)/"
    r"(?P<scope>(?P<day>\d{8})/(?P<region>[^/]+)/(?P<service>[^/]+)/aws4_request), ?"
    r"SignedHeaders=(?P<headers>[^,]+), ?Signature=(?P<signature>[0-9a-f]{64})"
)


def claim(request: Request) -> re.Match[str] | None:
    """The unverified parts of the Authorization header, or of a presigned URL."""
    if "X-Amz-Signature" not in request.query:
        return _AUTHORIZATION.fullmatch(request.headers.get("authorization", ""))
    names = ("Credential", "SignedHeaders", "Signature")
    parts = ", ".join(f"{name}={request.query.get(f'X-Amz-{name}')}" for name in names)
    return _AUTHORIZATION.fullmatch(f"{request.query.get('X-Amz-Algorithm')} {parts}")


def claimed_call(action: str, parameters: dict[str, str], request: Request, keys: Keys) -> Call:
    """A call that names who claims to have signed it."""
    call = Call(action, parameters, request)
    if claimed := claim(request):
        call.access_key_id, call.region = claimed["key"], claimed["region"]
        if key := keys.issued.get(claimed["key"]):
            call.caller = key.identity
    return call


def security_token(request: Request) -> str | None:
    """None only when none was sent, not even an empty one."""
    return _field(request, "X-Amz-Security-Token")


def verify(request: Request, service: str, keys: Keys) -> Key:
    claimed, date = claim(request), _field(request, "X-Amz-Date")
    if not claimed or not date:
        raise Refusal(403, "MissingAuthenticationToken", "the request is not signed")
    key = keys.issued.get(claimed["key"])
    token = security_token(request) or None
    if not key or not keys.works(key) or token != key.token:
        raise Refusal(403, "InvalidClientTokenId", "the key or its session token is not valid")
    in_scope = claimed["service"] == service and date.startswith(claimed["day"])
    if not in_scope or claimed["signature"] != _signature(request, claimed, date, key.secret):
        raise Refusal(403, "SignatureDoesNotMatch", "the signature is not that of this key")
    if not keys.clock.is_recent(datetime.fromisoformat(date).timestamp(), 900):
        raise Refusal(403, "SignatureDoesNotMatch", "the signature is too old or too new")
    if key.expires and key.expires <= keys.clock.now():
        raise Refusal(403, "ExpiredToken", "the session token has expired")
    keys.used.add(key.id)
    return key


def _field(request: Request, name: str) -> str | None:
    return request.headers.get(name.lower(), request.query.get(name))


def _signature(request: Request, claimed: re.Match[str], date: str, secret: str) -> str:
    query = sorted(
        (quote(name, safe=""), quote(value, safe=""))
        for name, value in request.query.items()
        if name != "X-Amz-Signature"
    )
    headers = "".join(
        f"{name}:{' '.join(request.headers.get(name, '').split())}\n"
        for name in claimed["headers"].split(";")
    )
    path, payload = quote(request.path or "/"), sha256(request.body).hexdigest()
    if claimed["service"] == "s3":
        # S3 alone encodes the path only once, and lets the body go unsigned.
        path = request.path
        if request.headers.get("x-amz-content-sha256") == "UNSIGNED-PAYLOAD":
            payload = "UNSIGNED-PAYLOAD"
    canonical = [
        request.method,
        path,
        "&".join(map("=".join, query)),
        headers,
        claimed["headers"],
        payload,
    ]
    digest = sha256("\n".join(canonical).encode()).hexdigest()
    text = f"AWS4-HMAC-SHA256\n{date}\n{claimed['scope']}\n{digest}"
    signed = f"AWS4{secret}".encode()
    for part in (*claimed["scope"].split("/"), text):
        signed = hmac.digest(signed, part.encode(), "sha256")
    return signed.hex()
