"""A throw-away certificate authority and a loopback certificate signed by it."""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

_ISSUER = x509.Name.from_rfc4514_string("CN=credkeep test authority")
_SIGNS_CERTIFICATES = x509.KeyUsage(False, False, False, False, False, True, True, False, False)


def private_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption())


class Authority:
    """`bundle` is the file for AWS_CA_BUNDLE; `context` is for a server."""

    def __init__(self, folder: Path, name: str = "localhost") -> None:
        self._key = ec.generate_private_key(ec.SECP256R1())
        self.bundle = folder / "ca.pem"
        self.bundle.write_bytes(
            self._certify(_ISSUER, self._key, x509.BasicConstraints(True, 0), _SIGNS_CERTIFICATES)
        )

        key = ec.generate_private_key(ec.SECP256R1())
        subject = x509.Name.from_rfc4514_string("CN=localhost")
        hosts = [x509.DNSName(name), x509.IPAddress(ip_address("127.0.0.1"))]
        certificate = self._certify(subject, key, x509.SubjectAlternativeName(hosts))
        (folder / "server.pem").write_bytes(certificate + private_pem(key))
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(folder / "server.pem")

    def _certify(
        self, subject: x509.Name, key: ec.EllipticCurvePrivateKey, *extensions: x509.ExtensionType
    ) -> bytes:
        now, margin = datetime.now(UTC), timedelta(days=30)
        draft = x509.CertificateBuilder(
            _ISSUER,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - margin,
            now + margin,
        )
        for extension in (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
            *extensions,
        ):
            draft = draft.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return draft.sign(self._key, hashes.SHA256()).public_bytes(Encoding.PEM)
