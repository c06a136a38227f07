#!/usr/bin/env python3
"""A credkeep plugin that serves the keys in a JSON file, as team:NAME.

In credkeep's settings file:

    [plugin team]
    command = /path/to/plugin.py ~/team-keys.json
    watch = ~/team-keys.json

In team-keys.json:

    {"ci": {"AccessKeyId": "AKIA...", "SecretAccessKey": "...", "Region": "eu-west-1"}}

credkeep adds `list` or `get NAME` to the command and reads JSON from stdout.
To fail, exit non-zero: the user is shown stderr, and never stdout.
"""

import json
import sys
from pathlib import Path

REQUIRED = ("AccessKeyId", "SecretAccessKey")
OPTIONAL = ("SessionToken", "Expiration", "AccountId")

Account = dict[str, str]


def entry(name: str, account: Account) -> dict[str, str | None]:
    """One id of the listing. Only `name` is required; a `problem` makes the id invalid."""
    listed = {"name": name, "region": account.get("Region")}
    if missing := [field for field in REQUIRED if field not in account]:
        listed |= {"problem": f"it has no {missing[0]}", "hint": "add that to the keys file"}
    return listed


def credentials(account: Account) -> dict[str, str | int]:
    """What a `credential_process` prints."""
    fields = {field: account[field] for field in REQUIRED + OPTIONAL if field in account}
    return {"Version": 1, **fields}


def read(path: str) -> dict[str, Account]:
    try:
        return json.loads(Path(path).expanduser().read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        sys.exit(f"cannot read the keys file: {error}")


def main() -> None:
    match sys.argv[1:]:
        case [path, "list"]:
            entries = [entry(name, account) for name, account in read(path).items()]
            print(json.dumps({"version": 1, "entries": entries}))
        case [path, "get", name]:
            account = read(path).get(name) or sys.exit(f"the keys file has no {name}")
            print(json.dumps(credentials(account)))
        case _:
            sys.exit("usage: plugin.py FILE (list | get NAME)")


if __name__ == "__main__":
    main()
