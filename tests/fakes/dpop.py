"""Verifies a DPoP proof (RFC 9449) made with a P-256 key."""

import json
from base64 import urlsafe_b64decode
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature


def verified_claims(proof: str, key: ec.EllipticCurvePublicKey) -> dict[str, Any] | None:
    """The proof's claims, if it both carries `key` and is signed by it."""
    point = key.public_numbers()
    try:
        head, claims, signature = proof.split(".")
        header, pair = json.loads(_decode(head)), _decode(signature)
        der = encode_dss_signature(int.from_bytes(pair[:32]), int.from_bytes(pair[32:]))
        key.verify(der, f"{head}.{claims}".encode(), ec.ECDSA(hashes.SHA256()))
        jwk = header["jwk"]
        form = header["typ"], header["alg"], jwk["kty"], jwk["crv"], len(pair), "d" in jwk
        carried = _decode(jwk["x"]), _decode(jwk["y"])
        if form != ("dpop+jwt", "ES256", "EC", "P-256", 64, False):
            return None
        if carried != (point.x.to_bytes(32), point.y.to_bytes(32)):
            return None
        return json.loads(_decode(claims))
    except (InvalidSignature, KeyError, ValueError):
        return None


def _decode(text: str) -> bytes:
    if "=" in text:
        raise ValueError("a JWT has no padding")
    return urlsafe_b64decode(text + "==")
