"""Grants and the audit log, through their commands."""

import json
from typing import Any

from harness.credkeep import Credkeep


def grants(credkeep: Credkeep) -> dict[str, dict[str, Any]]:
    return {row["name"]: row for row in credkeep.json("grant", "--list", "--json")}


def audit(credkeep: Credkeep, event: str | None = None) -> list[dict[str, Any]]:
    records = map(json.loads, credkeep.run("audit", "--json").stdout.splitlines())
    return [record for record in records if event in (None, record["event"])]
