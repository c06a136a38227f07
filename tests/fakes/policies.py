"""What a session's policies let it do, by IAM's rules for the parts that the tests use."""

import json
import re
from datetime import datetime
from typing import Any

from fakes.keys import Identity
from fakes.service import Refusal

_READ_ONLY_ACCESS = {
    "Statement": [{"Effect": "Allow", "Action": ["s3:Get*", "s3:List*"], "Resource": "*"}]
}


def _each(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _matches(patterns: Any, text: str, flags: int = 0) -> bool:
    wild = (re.escape(it).replace(r"\*", ".*").replace(r"\?", ".") for it in _each(patterns))
    return any(re.fullmatch(it, text, flags) for it in wild)


def check_form(document: str) -> None:
    for statement in _each(json.loads(document)["Statement"]):
        if statement.get("Effect") not in ("Allow", "Deny"):
            raise Refusal(400, "MalformedPolicyDocument", "a statement has no Effect")
        actions = _each(statement.get("Action", statement.get("NotAction", [])))
        if not actions or not all(re.fullmatch(r"\*|[\w-]+:[\w*?-]+", it) for it in actions):
            raise Refusal(400, "MalformedPolicyDocument", "an action is not well formed")


def _applies(statement: dict[str, Any], action: str, resource: str, now: float) -> bool:
    for operator, values in statement.get("Condition", {}).items():
        is_before = now < datetime.fromisoformat(values["aws:CurrentTime"]).timestamp()
        if is_before != {"DateLessThan": True, "DateGreaterThanEquals": False}[operator]:
            return False
    has_action = _matches(statement.get("Action", []), action, re.IGNORECASE)
    return has_action and _matches(statement["Resource"], resource)


def _layer_allows(layer: tuple[str, ...], action: str, resource: str, now: float) -> bool:
    documents = [json.loads(it) for it in layer if it.startswith("{")]
    documents += [_READ_ONLY_ACCESS for it in layer if it.endswith(":policy/ReadOnlyAccess")]
    statements = (statement for it in documents for statement in _each(it["Statement"]))
    return {it["Effect"] for it in statements if _applies(it, action, resource, now)} == {"Allow"}


def authorize(who: Identity, action: str, resource: str, now: float) -> None:
    """An identity may do anything that each layer of its session's policies allows."""
    layers = [it for it in (who.policies, *((scope,) for scope in who.scopes)) if it]
    if not all(_layer_allows(layer, action, resource, now) for layer in layers):
        message = f"{who.arn} is not authorized to perform {action}: no session policy allows it"
        raise Refusal(403, "AccessDenied", message)
