"""Checks Signature Version 4 the way a service does, sharing no code with any SDK."""

import hmac
import re
from datetime import datetime
from hashlib import sha256
from urllib.parse import quote

from fakes.keys import Key, Keys
from fakes.server import Request
from fakes.service import Refusal

_AUTHORIZATION = re.compile(
    r"AWS4-HMAC-SHA256 Credential=(?P<key>[^/]+)/"
    r"(?P<scope>(?P<day>\d{8})/(?P<region>[^/]+)/(?P<service>[^/]+)/aws4_request), ?"
    r"SignedHeaders=(?P<headers>[^,]+), ?Signature=(?P<signature>[0-9a-f]{64})"
)


def claim(request: Request) -> re.Match[str] | None:
    """The unverified parts of the Authorization header."""
    return _AUTHORIZATION.fullmatch(request.headers.get("authorization", ""))


def verify(request: Request, service: str, keys: Keys) -> Key:
    claimed, date = claim(request), request.headers.get("x-amz-date")
    if not claimed or not date:
        raise Refusal(403, "MissingAuthenticationToken", "the request is not signed")
    key = keys.issued.get(claimed["key"])
    token = request.headers.get("x-amz-security-token") or None
    if not key or key.id in keys.deactivated or token != key.token:
        raise Refusal(403, "InvalidClientTokenId", "the key or its session token is not valid")
    in_scope = claimed["service"] == service and date.startswith(claimed["day"])
    if not in_scope or claimed["signature"] != _signature(request, claimed, key.secret):
        raise Refusal(403, "SignatureDoesNotMatch", "the signature is not that of this key")
    if not keys.clock.is_recent(datetime.fromisoformat(date).timestamp(), 900):
        raise Refusal(403, "SignatureDoesNotMatch", "the signature is too old or too new")
    if key.expires and key.expires <= keys.clock.now():
        raise Refusal(403, "ExpiredToken", "the session token has expired")
    return key


def _signature(request: Request, claimed: re.Match[str], secret: str) -> str:
    query = sorted((quote(k, safe=""), quote(v, safe="")) for k, v in request.query.items())
    headers = "".join(
        f"{name}:{' '.join(request.headers.get(name, '').split())}\n"
        for name in claimed["headers"].split(";")
    )
    canonical = [
        request.method,
        quote(request.path or "/"),
        "&".join(map("=".join, query)),
        headers,
        claimed["headers"],
        sha256(request.body).hexdigest(),
    ]
    digest = sha256("\n".join(canonical).encode()).hexdigest()
    text = f"AWS4-HMAC-SHA256\n{request.headers['x-amz-date']}\n{claimed['scope']}\n{digest}"
    signed = f"AWS4{secret}".encode()
    for part in (*claimed["scope"].split("/"), text):
        signed = hmac.digest(signed, part.encode(), "sha256")
    return signed.hex()
