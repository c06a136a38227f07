"""GET /v1/credentials/{id}: its answer, its tokens and its errors."""

import re
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote, urlsplit

import pytest

from fakes.keys import ACCOUNT
from harness.endpoint import request
from harness.profiles import made_up_keys, write_chain
from harness.waiting import eventually


@pytest.fixture
def endpoint(credkeep, home, aws):
    write_chain(home, aws)
    return credkeep.endpoint("dev")


def at(endpoint, path):
    return replace(endpoint, url=urlsplit(endpoint.url)._replace(path=path).geturl())


def error(response, status):
    """The message, once the reply has the form that every SDK reads."""
    assert response.status == status, response.text
    assert response.headers["Content-Type"] == "application/json"
    body = response.json()
    assert set(body) == {"code", "message", "Code", "Message"}
    assert body["code"] == body["Code"] != ""
    assert body["message"] == body["Message"] != ""
    return body["message"]


def test_a_role_is_answered_with_every_field(aws, endpoint):
    response = endpoint.get()
    assert response.headers["Content-Type"] == "application/json"
    body = response.json()
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", body.pop("Expiration"))
    key = aws.keys.issued[body["AccessKeyId"]]
    assert body == {
        "AccessKeyId": key.id,
        "SecretAccessKey": key.secret,
        "Token": key.token,
        "AccountId": ACCOUNT,
        "RoleArn": f"arn:aws:iam::{ACCOUNT}:role/dev",
    }


def test_long_term_keys_have_an_empty_token_and_no_null(credkeep, endpoint):
    body = credkeep.fetch("base")
    assert set(body) == {"AccessKeyId", "SecretAccessKey", "Token", "Expiration"}
    assert body["Token"] == ""


def test_any_name_survives_the_url(credkeep, home):
    names = ["a b", "a/b", "a%2Fb", "a+b", "a?b#c", "..", "é😀", 'q"\\']
    home.write_credentials({name: made_up_keys(f"K{n}") for n, name in enumerate(names)})
    for number, name in enumerate(names):
        endpoint = credkeep.endpoint(name)
        assert "%" not in endpoint.url and endpoint.key_id() == f"K{number}"
        once = quote(f"profile:{name}", safe="")
        # The C++ SDK encodes a path a second time.
        for encoded in once, quote(once):
            assert at(endpoint, f"/v1/credentials/{encoded}").key_id() == f"K{number}"


def test_a_bare_profile_name_and_a_bearer_prefix_are_tolerated(endpoint):
    assert at(endpoint, "/v1/credentials/dev").key_id() == endpoint.key_id()
    assert replace(endpoint, token=f"Bearer {endpoint.token}").key_id() == endpoint.key_id()


def test_no_token_or_an_unknown_one_is_401(endpoint):
    assert "credkeep env" in error(request(endpoint.url), 401)
    token = endpoint.token
    flipped = token[:-1] + ("0" if token[-1] != "0" else "1")
    for wrong in ("", "Bearer", token[:-1], f"{token}0", flipped):
        error(replace(endpoint, token=wrong).get(), 401)
    error(request(f"{endpoint.url}?token={token}"), 401)


def test_a_token_opens_no_other_id_and_does_not_tell_which_exist(credkeep, endpoint):
    credkeep.run("env", "hub")
    others = ["profile%3Ahub", "base", "nothing", "dev/../hub", "DEV", "dev%00", ""]
    messages = {error(at(endpoint, f"/v1/credentials/{id}").get(), 403) for id in others}
    assert len(messages) == 1


def test_a_request_from_a_browser_is_403_even_with_the_token(endpoint):
    for origin in ("http://localhost:3000", "null"):
        response = endpoint.get({"Origin": origin})
        assert "browser" in error(response, 403)
        assert "Access-Control-Allow-Origin" not in response.headers


def test_an_id_that_is_gone_or_invalid_is_400(home, endpoint):
    home.write_config({"profile dev": {"aws_access_key_id": "AKIAX"}})
    eventually(lambda: "~/.aws/config:2" in error(endpoint.get(), 400))
    home.write_config("# nothing\n")
    eventually(lambda: "profile:dev does not exist" in error(endpoint.get(), 400))


def test_an_id_that_waits_for_a_login_is_400_with_the_command(home, aws, endpoint):
    bob = aws.iam.add_user("bob")
    serial = aws.iam.add_mfa_device(bob).serial
    home.write_config({"profile dev": bob.profile | {"mfa_serial": serial}})
    eventually(lambda: "credkeep login profile:dev" in error(endpoint.get(), 400))


@pytest.mark.parametrize(
    ("fault", "status", "cause"), [("refuse", 400, "AccessDenied"), ("5xx", 503, "unreachable")]
)
def test_a_failure_at_aws_names_the_id_and_the_cause(aws, clock, endpoint, fault, status, cause):
    aws.sts.inject(fault)
    clock.advance(2 * 3600)
    message = error(endpoint.get(), status)
    assert "profile:dev" in message and cause in message


def test_the_endpoint_is_read_only_and_has_no_control_routes(endpoint):
    headers = {"Authorization": endpoint.token}
    for method in ("POST", "PUT", "DELETE"):
        error(request(endpoint.url, headers, method), 405)
    for path in ("/", "/v1/control", "/v1/credentials"):
        error(at(endpoint, path).get(), 404)


def test_healthz_needs_no_token_and_reveals_nothing(endpoint):
    response = request(at(endpoint, "/healthz").url)
    assert (response.status, response.text.strip()) == (200, "ok")
    assert "Server" not in response.headers


def test_headers_may_have_16_kibibytes_and_no_more(endpoint):
    assert endpoint.get({"Padding": "x" * 15_000}).status == 200
    assert endpoint.get({"Padding": "x" * 17_000}).status == 431


def test_the_token_file_holds_the_token_and_nothing_else(credkeep, endpoint):
    variables = credkeep.variables("dev")
    content = Path(variables["AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"]).read_text()
    assert content == variables["AWS_CONTAINER_AUTHORIZATION_TOKEN"]
    assert len(content) >= 32
    assert content != credkeep.endpoint("hub").token
