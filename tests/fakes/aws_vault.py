"""Stands in for the two commands of aws-vault 7 that an import runs, on keys in ~/vault.json.

It follows cli/list.go, cli/export.go and vault/vault.go of aws-vault 7.2. Where that would call
STS, this prints temporary credentials.
"""

import argparse
import configparser
import json
import os
import sys
from pathlib import Path


def has_role(name: str) -> bool:
    config = configparser.RawConfigParser()
    config.read(os.environ.get("AWS_CONFIG_FILE", Path.home() / ".aws/config"))
    written = any(config.has_option(it, "role_arn") for it in (f"profile {name}", "default"))
    return written or "AWS_ROLE_ARN" in os.environ


def main() -> None:
    parser = argparse.ArgumentParser(prog="aws-vault", allow_abbrev=False)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list").add_argument("--credentials", action="store_true", required=True)
    export = commands.add_parser("export")
    export.add_argument("--no-session", action="store_true")
    export.add_argument("--format", choices=["json"], required=True)
    export.add_argument("profile")
    arguments = parser.parse_args()
    items = json.loads((Path.home() / "vault.json").read_text())
    if arguments.command == "list":
        print("".join(f"{name}\n" for name in items), end="")
        return
    if os.environ.get("AWS_VAULT"):
        sys.exit("aws-vault: error: this is one of its own subshells")
    if not (keys := items.get(arguments.profile)):
        sys.exit("aws-vault: error: the item cannot be read")
    if has_role(arguments.profile) or not arguments.no_session:
        keys |= {"SessionToken": "of-a-session", "Expiration": "2100-01-01T00:00:00Z"}
    print(json.dumps({"Version": 1, **keys}, indent=2))


if __name__ == "__main__":
    main()
