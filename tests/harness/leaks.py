"""Collects all that credkeep says and writes, and searches it for the secrets of a test."""

import re
from base64 import b64encode
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fakes.aws import FakeAws
from harness.credkeep import Credkeep
from harness.endpoint import Endpoint
from harness.home import Home

MARK = "s3cr3tMARK"
# Their stdout is where a secret or a token is meant to go.
_DELIVERING = ("token", "console", "process", "env", "exec", "grant")


def marked(label: str) -> str:
    return f"{MARK}{label}0123456789"


class Leaks:
    """Every command and request of a test goes through here, so that its output is searched."""

    def __init__(self, home: Home, aws: FakeAws, credkeep: Credkeep) -> None:
        self._home, self._aws, self._credkeep = home, aws, credkeep
        self._said: list[tuple[str, str]] = []
        self._arguments = home.write("arguments", "")
        self.secrets = {MARK}
        # credkeep's own tokens, which it keeps among its state.
        self.tokens: set[str] = set()
        self.commands: set[str] = set()

    def program(self, name: str, body: str) -> Path:
        """A script that notes the arguments that it is started with."""
        return self._home.write_script(name, f'echo "$0 $*" >>{self._arguments}\n{body}')

    def run(self, *arguments: str, succeeds: bool | None = True, **options: Any) -> str:
        """Returns stdout and stderr together. With `succeeds=None`, either outcome will do."""
        result = self._credkeep.run(*arguments, check=False, **options)
        output = result.stdout + result.stderr
        assert succeeds in (None, result.returncode == 0), f"{arguments}:\n{output}"
        delivers = arguments[0] in _DELIVERING and result.returncode == 0
        self.note(" ".join(arguments), result.stderr if delivers else output)
        self.commands.add(arguments[0])
        return output

    def request(self, endpoint: Endpoint) -> int:
        self.tokens.add(endpoint.token)
        response = endpoint.get()
        self.note(endpoint.url, "" if response.status == 200 else response.text)
        return response.status

    def note(self, place: str, text: str) -> None:
        self._said.append((place, text))

    def found(self) -> list[str]:
        """Asks for every report, stops the daemon, and returns each line with a secret in it."""
        for report in ("list --all", "status", "grant --list", "audit", "doctor"):
            for form in ([], ["--json"]):
                self.run(*report.split(), *form, succeeds=None)
        status = self._credkeep.status()
        self.note("the daemon's arguments", Path(f"/proc/{status['pid']}/cmdline").read_text())
        self.run("stop")
        audit = self._home.credkeep_home.glob("state/audit*")
        for path in (self._arguments, Path(status["log"]), *audit):
            self.note(path.name, path.read_text())

        secrets = self.secrets | set(self._issued())
        kept = [
            (str(path), path.read_text(errors="replace"))
            for path in self._home.credkeep_home.rglob("*")
            if path.is_file() and path != self._home.settings
        ]
        return _search(self._said, secrets | self.tokens) + _search(kept, secrets)

    def _issued(self) -> Iterator[str | None]:
        aws = self._aws
        for key in aws.keys.issued.values():
            yield from (key.secret, key.token)
        yield from (*aws.ecr.passwords, *aws.codeartifact.tokens, *aws.signin.federation.tokens)
        basic = b64encode(f"{aws.oauth.client_id}:{aws.oauth.client_secret}".encode()).decode()
        yield from (basic, aws.oauth.client_secret, *aws.oauth.tokens, aws.container.token)
        yield from (registration.secret for registration in aws.portal.registrations.values())
        for sign_in in aws.portal.sign_ins:
            yield from (sign_in.refresh_token, *sign_in.access_tokens)
        for call in aws.oidc.calls() + aws.signin.calls():
            yield from map(call.parameters.get, ("refreshToken", "codeVerifier", "deviceCode"))


def _search(texts: list[tuple[str, str]], secrets: set[str | None]) -> list[str]:
    """The start of a secret is enough: it survives URL encoding, and a message that is cut."""
    starts = [re.escape(secret[:20]) for secret in secrets if secret]
    # The six digits of an MFA code could be a time's microseconds, or part of a longer number.
    pattern = re.compile("|".join(rf"(?<![.\w]){s}\b" if s.isdigit() else s for s in starts))
    lines = ((place, line) for place, text in texts for line in text.splitlines())
    return [f"{place}: {line}" for place, line in lines if pattern.search(line)]
