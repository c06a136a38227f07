"""Every access key that a fake has issued, and the identities behind it."""

import secrets
from dataclasses import dataclass
from typing import Literal

from fakes.clock import Clock, timestamp

ACCOUNT = "111111111111"


@dataclass(frozen=True)
class Identity:
    kind: Literal["user", "session", "role", "web", "sso", "login", "federated"]
    name: str
    account: str
    arn: str  # what GetCallerIdentity reports
    principal: str  # what a trust policy names
    parent: "Identity | None" = None
    mfa: bool = False
    opened: float = 0  # of a session
    tags: tuple[tuple[str, str], ...] = ()
    transitive: tuple[str, ...] = ()
    source_identity: str | None = None
    policies: tuple[str, ...] = ()  # of the session: its document, then ARNs
    scopes: tuple[str, ...] = ()  # a document for each GetScopedCredentials

    @property
    def chain(self) -> list["Identity"]:
        """From the first identity to this one."""
        return [*(self.parent.chain if self.parent else []), self]


def user_identity(name: str, account: str, kind: Literal["user", "login"] = "user") -> Identity:
    arn = f"arn:aws:iam::{account}:user/{name}"
    return Identity(kind, name, account, arn, arn)


def role_identity(
    role_arn: str, session: str, parent: Identity | None = None, mfa: bool = False
) -> Identity:
    _, partition, _, _, account, resource = role_arn.split(":", 5)
    name = resource.rpartition("/")[2]
    arn = f"arn:{partition}:sts::{account}:assumed-role/{name}/{session}"
    return Identity("role", name, account, arn, role_arn, parent, mfa)


@dataclass(frozen=True)
class Key:
    id: str
    secret: str
    token: str | None
    expires: int | None
    identity: Identity
    made: float = 0

    @property
    def profile(self) -> dict[str, str]:
        """The key as settings of a profile."""
        settings = {"aws_access_key_id": self.id, "aws_secret_access_key": self.secret}
        return settings | ({"aws_session_token": self.token} if self.token else {})

    @property
    def variables(self) -> dict[str, str]:
        return {name.upper(): value for name, value in self.profile.items()}

    def document(self, token_field: str = "SessionToken") -> dict[str, str]:
        """The key in the field names that STS, processes and metadata services share."""
        fields = {"AccessKeyId": self.id, "SecretAccessKey": self.secret}
        if self.token and self.expires:
            fields |= {token_field: self.token, "Expiration": timestamp(self.expires)}
        return fields


class Keys:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.issued: dict[str, Key] = {}
        self.deactivated: set[str] = set()
        self.deleted: set[str] = set()
        self.used: set[str] = set()
        # Until then, a new key has not spread.
        self.known_from: dict[str, float] = {}

    def works(self, key: Key) -> bool:
        is_known = self.known_from.get(key.id, 0) <= self.clock.now()
        return is_known and key.id not in self.deactivated | self.deleted

    def issue(self, identity: Identity, lifetime: int | None = None) -> Key:
        """Long-term keys without a lifetime, else temporary ones."""
        suffix, secret = secrets.token_hex(8).upper(), secrets.token_urlsafe(27) + "/+aZ"
        if lifetime is None:
            key = Key(f"AKIA{suffix}", secret, None, None, identity, self.clock.now())
        else:
            token, expires = secrets.token_urlsafe(96) + "/+==", int(self.clock.now()) + lifetime
            key = Key(f"ASIA{suffix}", secret, token, expires, identity)
        self.issued[key.id] = key
        return key
