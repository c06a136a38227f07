"""The state of IAM Identity Center that its two services share: sign-ins and assignments."""

import json
import secrets
from dataclasses import dataclass, field
from hashlib import sha1
from pathlib import Path
from typing import Any

from fakes.clock import Clock, timestamp
from fakes.keys import ACCOUNT

START_URL = "https://portal.example/start"
SCOPE = "sso:account:access"


@dataclass
class Registration:
    scopes: list[str]
    grant_types: list[str]
    redirect_uris: list[str]
    expires: int
    id: str = field(default_factory=lambda: secrets.token_hex(12))
    secret: str = field(default_factory=lambda: secrets.token_hex(32))


@dataclass
class SignIn:
    """One portal session."""

    user: str
    registration: Registration
    ends: float
    refresh_token: str | None = None
    access_tokens: dict[str, float] = field(default_factory=dict)  # to their expiry


class Portal:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.user = "sso-user"  # who signs in next
        self.session_length = 8 * 3600
        self.rotates_refresh_tokens = True
        self.roles: dict[str, list[str]] = {}
        self.account_names: dict[str, str] = {}
        self.registrations: dict[str, Registration] = {}
        self.sign_ins: list[SignIn] = []

    def assign(self, *roles: str, account: str = ACCOUNT, name: str | None = None) -> None:
        self.roles.setdefault(account, []).extend(roles)
        self.account_names[account] = name or self.account_names.get(account, f"account-{account}")

    def end_sessions(self, at: float | None = None) -> None:
        """Ends every sign-in made so far, now or at a time of the test clock."""
        for sign_in in self.sign_ins:
            sign_in.ends = min(sign_in.ends, self._clock.now() if at is None else at)

    def revoke_access_token(self, token: str | None = None) -> None:
        """Revokes one access token, or all. Refresh tokens go on working."""
        for sign_in in self.sign_ins:
            for revoked in [token] if token else list(sign_in.access_tokens):
                sign_in.access_tokens.pop(revoked, None)

    def register(self, scopes: list[str], grants: list[str], redirects: list[str]) -> Registration:
        registration = Registration(scopes, grants, redirects, int(self._clock.now()) + 90 * 86_400)
        self.registrations[registration.id] = registration
        return registration

    def sign_in(self, registration: Registration) -> SignIn:
        sign_in = SignIn(self.user, registration, self._clock.now() + self.session_length)
        self.sign_ins.append(sign_in)
        return sign_in

    def usual_lifetime(self, sign_in: SignIn) -> int:
        """A token that cannot be refreshed lasts the whole session."""
        return 3600 if sign_in.registration.scopes else self.session_length

    def issue_tokens(self, sign_in: SignIn, lifetime: int) -> dict[str, Any]:
        token = f"access-{secrets.token_hex(24)}"
        sign_in.access_tokens[token] = self._clock.now() + lifetime
        tokens = {"accessToken": token, "tokenType": "Bearer", "expiresIn": lifetime}
        wants_one = self.rotates_refresh_tokens or not sign_in.refresh_token
        if sign_in.registration.scopes and wants_one:
            tokens["refreshToken"] = sign_in.refresh_token = f"refresh-{secrets.token_hex(24)}"
        return tokens

    def holder_of(self, access_token: str) -> SignIn | None:
        now = self._clock.now()
        live = (s for s in self.sign_ins if now < min(s.ends, s.access_tokens.get(access_token, 0)))
        return next(live, None)

    def write_cache(
        self,
        home: Path,
        session: str | None,
        *,
        start_url: str = START_URL,
        region: str = "us-east-1",
        lifetime: int | None = None,
    ) -> Path:
        """Signs in as `aws sso login` does; with no session name, for a legacy profile."""
        registration = self.register([SCOPE] if session else [], [], [])
        sign_in = self.sign_in(registration)
        tokens = self.issue_tokens(
            sign_in, self.usual_lifetime(sign_in) if lifetime is None else lifetime
        )
        cached = {
            "startUrl": start_url,
            "region": region,
            "accessToken": tokens["accessToken"],
            "expiresAt": timestamp(self._clock.now() + tokens["expiresIn"]),
        }
        if session:
            cached |= {
                "refreshToken": tokens["refreshToken"],
                "clientId": registration.id,
                "clientSecret": registration.secret,
                "registrationExpiresAt": timestamp(registration.expires),
            }
        return write_cache_file(cache_path(home, session or start_url), cached)


def cache_path(home: Path, session_or_url: str) -> Path:
    return home / ".aws/sso/cache" / f"{sha1(session_or_url.encode()).hexdigest()}.json"


def write_cache_file(path: Path, content: dict[str, Any]) -> Path:
    """Privately and by rename, as the AWS CLI writes its token caches."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    draft.touch(0o600)
    draft.write_text(json.dumps(content))
    return draft.replace(path)
