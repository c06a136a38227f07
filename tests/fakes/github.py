"""The OIDC issuer of GitHub Actions."""

import secrets

from fakes.keys import Keys
from fakes.server import Reply, Request, json_reply
from fakes.service import Call, Refusal, Service

_ID_TOKEN_SECONDS = 300
# A little more than the longest job on a hosted runner.
_REQUEST_TOKEN_SECONDS = 6 * 3600 + 600


class GitHub(Service):
    """As a role's `web_tokens`, it holds those that are for STS and have not expired."""

    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        self._jobs: dict[str, tuple[str, float]] = {}
        self._id_tokens: dict[str, tuple[str, float]] = {}

    def start_job(self, name: str, permissions: dict[str, str]) -> dict[str, str]:
        """The variables of its steps. Its id tokens start with its name."""
        if permissions.get("id-token") != "write":
            return {}
        token = secrets.token_urlsafe(60)
        self._jobs[token] = name, self.clock.now() + _REQUEST_TOKEN_SECONDS
        return {
            "ACTIONS_ID_TOKEN_REQUEST_URL": f"{self.url}/idtoken?api-version=2.0",
            "ACTIONS_ID_TOKEN_REQUEST_TOKEN": token,
        }

    def __contains__(self, token: str) -> bool:
        audience, expires = self._id_tokens.get(token, ("", 0))
        return audience == "sts.amazonaws.com" and self.clock.now() < expires

    def parse(self, request: Request) -> Call:
        return Call(request.path, request.query, request)

    def answer(self, call: Call) -> Reply:
        scheme, _, token = call.headers.get("authorization", "").partition(" ")
        job, expires = self._jobs.get(token, ("", 0))
        if scheme.lower() != "bearer" or expires <= self.clock.now():
            raise Refusal(401, "Unauthorized", "the request token is not valid")
        call.required("api-version")
        id_token = f"{job}.{secrets.token_urlsafe(60)}"
        audience = call.parameters.get("audience", "https://github.com/owner")
        self._id_tokens[id_token] = audience, self.clock.now() + _ID_TOKEN_SECONDS
        return json_reply({"count": len(id_token), "value": id_token})
