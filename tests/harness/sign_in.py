"""A person's side of a sign-in: their profiles, their browser and what `status` tells them."""

import json
from pathlib import Path
from typing import Any

import pexpect

from fakes.keys import ACCOUNT
from fakes.portal import START_URL
from harness.credkeep import Credkeep
from harness.endpoint import Endpoint, Response, request
from harness.home import Changes, Home
from harness.paths import BINARY
from harness.processes import Background
from harness.waiting import eventually

PORTAL = {"sso_start_url": START_URL, "sso_region": "us-east-1"}
SESSION = {"sso-session corp": PORTAL}


def sso_profile(role: str, account: str = ACCOUNT, session: str = "corp") -> dict[str, str]:
    return {"sso_session": session, "sso_account_id": account, "sso_role_name": role}


def legacy_profile(role: str) -> dict[str, str]:
    return PORTAL | {"sso_account_id": ACCOUNT, "sso_role_name": role}


def read_json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text())


def sign_in_status(credkeep: Credkeep, kind: str = "sso") -> dict[str, Any]:
    """What `status` says of the only sign-in of that kind."""
    (found,) = (it for it in credkeep.status()["sign_ins"] if it["kind"] == kind)
    return found


def assert_waits_for_login(endpoint: Endpoint, name: str) -> None:
    response = endpoint.get()
    assert response.status == 400, response.text
    message = response.json()["message"]
    assert f"credkeep login {name}" in message.replace("profile:", ""), message


def finish(command: Background) -> int:
    return command.process.wait(30)


def exit_code(terminal: pexpect.spawn) -> int | None:
    """None for a command that a signal ended."""
    terminal.expect(pexpect.EOF)
    return terminal.wait()


class Browser:
    """Takes the place of $BROWSER. It only notes each tab, and the test does the clicking."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._tabs = home.write("tabs", "")
        self._seen = 0
        home.env["BROWSER"] = str(home.write_script("browser", f'echo "$1" >> {self._tabs}'))

    @property
    def tabs(self) -> list[str]:
        return self._tabs.read_text().splitlines()

    def next_tab(self) -> str:
        url = eventually(lambda: self.tabs[self._seen :], 30)[0]
        self._seen += 1
        return url

    def approve(self, url: str | None = None) -> Response:
        """Opens the page, by default the next tab's, and follows its redirect."""
        page = request(url or self.next_tab())
        assert page.status in (200, 302), page.text
        return request(page.headers["Location"]) if page.status == 302 else page

    def start_login(self, *arguments: str, env: Changes | None = None) -> Background:
        return self._home.start([BINARY, "login", *arguments], env)

    def log_in(self, *arguments: str) -> None:
        login = self.start_login(*arguments)
        self.approve()
        assert finish(login) == 0, login.output
