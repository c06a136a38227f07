"""Pieces of AWS profiles, and what the daemon made of them."""

import json
import time
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from fakes.aws import FakeAws
from fakes.keys import Key
from harness.credkeep import Credkeep
from harness.endpoint import Endpoint
from harness.home import Home
from harness.waiting import eventually


def made_up_keys(key_id: str) -> dict[str, str]:
    """Keys for a test that never sends them to STS."""
    return {"aws_access_key_id": key_id, "aws_secret_access_key": f"secret-of-{key_id}"}


def role(aws: FakeAws, name: str, source: str | None = "base", **more: object) -> dict[str, object]:
    """Creates the role, and returns the settings of a profile that assumes it."""
    return {"role_arn": aws.iam.add_role(name)} | (
        {"source_profile": source, **more} if source else more
    )


def write_chain(home: Home, aws: FakeAws) -> Key:
    """`dev` rests on `hub`, and `hub` on alice's keys in `base`."""
    alice = aws.iam.add_user("alice")
    home.write_credentials({"base": alice.profile})
    home.write_config({"profile hub": role(aws, "hub"), "profile dev": role(aws, "dev", "hub")})
    return alice


class KeyProgram:
    """A credential_process that counts its runs and prints what it was last given."""

    def __init__(self, home: Home, output: Key | Mapping[str, Any], name: str = "keys") -> None:
        self._home, self._name = home, name
        self.path = home.write_script(name, 'echo >>"$0.runs"; cat "$0.json"')
        self.profile = {"credential_process": str(self.path)}
        self._runs = home.write(f"{name}.runs", "")
        self.prints(output)

    def prints(self, output: Key | Mapping[str, Any]) -> None:
        fields = output.document() if isinstance(output, Key) else output
        self._home.replace(f"{self._name}.json", json.dumps({"Version": 1, **fields}))

    @property
    def runs(self) -> int:
        return len(self._runs.read_text())


def assumed(aws: FakeAws) -> list[str]:
    """The name of the role in each AssumeRole call so far."""
    return [call.parameters["RoleArn"].rpartition("/")[2] for call in aws.sts.calls("AssumeRole")]


def problems(credkeep: Credkeep, **options: Any) -> dict[str, str | None]:
    """By id, with None for a valid one."""
    rows = credkeep.json("list", "--all", "--json", **options)
    return {row["id"]: row["problem"] for row in rows}


def cached(credkeep: Credkeep) -> dict[str, dict[str, Any]]:
    return {row["id"]: row for row in credkeep.json("status", "--json")["ids"]}


def seconds(timestamp: str) -> float:
    return datetime.fromisoformat(timestamp).timestamp()


def comes_to_serve(endpoint: Endpoint, key_id: str) -> None:
    """Asks the endpoint alone, because a command makes the daemon look at its files."""

    def serves() -> bool:
        assert endpoint.key_id() == key_id
        return True

    eventually(serves)


def give_time_to_act(credkeep: Credkeep) -> None:
    """Goes before a check that the daemon did nothing, which has no condition to wait for."""
    time.sleep(0.1)
    credkeep.run("status")
