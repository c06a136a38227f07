"""The users, roles and MFA devices that STS decides by."""

from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import count

from fakes.keys import ACCOUNT, Identity, Key, Keys, user_identity


@dataclass
class Role:
    max_duration: int
    trusts: Collection[str] | None
    external_id: str | None
    mfa_required: bool
    web_tokens: Collection[str] | None
    takes_marks: bool = True  # sts:TagSession and sts:SetSourceIdentity
    longest_mfa_age: float = float("inf")  # aws:MultiFactorAuthAge

    def admits(self, caller: Identity, external_id: str | None, mfa: bool) -> bool:
        trusted = self.trusts is None or not {caller.principal, caller.name}.isdisjoint(self.trusts)
        return (
            trusted and self.external_id in (None, external_id) and (mfa or not self.mfa_required)
        )


@dataclass
class MfaDevice:
    serial: str
    owner: str
    unused_codes: set[str] = field(default_factory=set)
    # Leading zeros catch a client that takes a code for a number.
    _numbers: count = field(default_factory=lambda: count(1001))

    def next_code(self) -> str:
        """A code that works once."""
        code = f"{next(self._numbers):06}"
        self.unused_codes.add(code)
        return code


class Iam:
    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self.roles: dict[str, Role] = {}
        self.devices: dict[str, MfaDevice] = {}

    def add_user(self, name: str, account: str = ACCOUNT) -> Key:
        """New long-term keys. A second call with one name is a rotation."""
        return self._keys.issue(user_identity(name, account))

    def deactivate(self, key: Key) -> None:
        self._keys.deactivated.add(key.id)

    def add_role(
        self,
        name: str,
        account: str = ACCOUNT,
        *,
        partition: str = "aws",
        max_duration: int = 3600,
        trusts: Collection[str] | None = None,
        external_id: str | None = None,
        mfa_required: bool = False,
        web_tokens: Collection[str] | None = None,
    ) -> str:
        """Returns the ARN. `trusts` holds names or ARNs. It and `web_tokens` default to any."""
        arn = f"arn:{partition}:iam::{account}:role/{name}"
        self.roles[arn] = Role(max_duration, trusts, external_id, mfa_required, web_tokens)
        return arn

    def add_mfa_device(self, user: Key) -> MfaDevice:
        owner = user.identity
        device = MfaDevice(f"arn:aws:iam::{owner.account}:mfa/{owner.name}", owner.arn)
        self.devices[device.serial] = device
        return device
