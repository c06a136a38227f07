"""The federation route of AWS Sign-In. Its page stands in for the console."""

import json
import re
import secrets
from html import escape

from fakes.keys import Key, Keys
from fakes.server import Reply, json_reply
from fakes.service import Call, Refusal

_CONSOLE = r"https://([\w-]+\.)*console\.(aws\.amazon\.com|amazonaws(\.cn|-us-gov\.com))/\S*"


class Federation:
    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self.tokens: dict[str, tuple[Key, float]] = {}

    def answer(self, call: Call) -> Reply:
        return self._issue(call) if call.action == "getSigninToken" else self._log_in(call)

    def _issue(self, call: Call) -> Reply:
        session = json.loads(call.required("Session"))
        key = self._keys.issued.get(session.get("sessionId"))
        given = session.get("sessionKey"), session.get("sessionToken")
        if not key or not key.token or given != (key.secret, key.token) or key.expires <= call.time:
            raise Refusal(400, "BadRequest", f"these are no session's credentials: {session}")
        token = secrets.token_urlsafe(60)
        self.tokens[token] = key, call.time + 900
        return json_reply({"SigninToken": token})

    def _log_in(self, call: Call) -> Reply:
        key, ends = self.tokens.get(call.required("SigninToken"), (None, 0))
        if call.action != "login" or not key or ends <= call.time:
            raise Refusal(400, "BadRequest", "the sign-in token is not valid")
        # AWS finds this out only here, when the browser is already open.
        if key.identity.kind not in ("role", "federated"):
            raise Refusal(400, "BadRequest", "only a role or a federated user can sign in")
        if not re.fullmatch(_CONSOLE, call.required("Destination")):
            raise Refusal(400, "BadRequest", "the destination is not in the console")
        call.caller, call.access_key_id = key.identity, key.id
        page = f"<p>{escape(key.identity.arn)} at {escape(call.parameters['Destination'])}"
        return Reply(200, page.encode(), {"Content-Type": "text/html"})
