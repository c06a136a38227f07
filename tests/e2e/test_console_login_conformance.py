"""The AWS SDKs' own cases for the `aws login` cache, from the folder AWS_CONFORMANCE_DIR names."""

import json
import os
from contextlib import closing
from pathlib import Path

import pytest

from fakes.portal import write_cache_file
from fakes.server import json_reply
from fakes.signin import ScriptedSignin
from harness.sign_in import read_json
from harness.times import moment

# The test clock runs on, where the cases suppose one that stands still.
CLOCK_SLACK = 60


def cases():
    folder = os.environ.get("AWS_CONFORMANCE_DIR")
    if not folder:
        return [pytest.param(None, marks=pytest.mark.skip("AWS_CONFORMANCE_DIR is not set"))]
    found = json.loads(Path(folder, "login-provider-test-cases.json").read_text())
    assert found
    return [pytest.param(case, id=case["documentation"]) for case in found]


def reply_to(call):
    if "response" in call:
        return json_reply(call["response"]["tokenOutput"])
    return json_reply({}, call["responseCode"])


def set_clock(clock, case):
    """A case implies its present: the expiry that it expects, less the lifetime that it grants."""
    for call in case.get("mockApiCalls", []):
        if "response" in call:
            lifetime = call["response"]["tokenOutput"]["expiresIn"]
            clock.advance(moment(case["outcomes"][0]["expiresAt"]) - lifetime - clock.now())


def assert_same_credentials(actual, expected):
    late = moment(actual["expiresAt"]) - moment(expected["expiresAt"])
    assert -1 <= late <= CLOCK_SLACK
    assert actual | {"expiresAt": None} == expected | {"expiresAt": None}


def served(credkeep, id):
    document = credkeep.json("process", id)
    fields = ["accessKeyId", "secretAccessKey", "sessionToken", "accountId"]
    (status,) = credkeep.status()["ids"]
    found = {field: document[field[0].upper() + field[1:]] for field in fields}
    return found | {"expiresAt": status["expires"]}


@pytest.mark.parametrize("case", cases())
def test_login_provider_case(credkeep, aws, home, clock, case):
    calls, folder = case.get("mockApiCalls", []), home.path / ".aws/login/cache"
    signin = ScriptedSignin(aws.keys, [reply_to(call) for call in calls])
    home.cleanup.enter_context(closing(signin))
    home.env["AWS_ENDPOINT_URL_SIGNIN"] = signin.url
    home.write_config(case["configContents"])
    for name, content in case["cacheContents"].items():
        write_cache_file(folder / name, content)
    set_clock(clock, case)
    (profile,) = credkeep.json("list", "--json")

    for outcome in case["outcomes"]:
        expected = {name: value for name, value in outcome.items() if name != "result"}
        match outcome["result"]:
            case "error":
                assert "cannot be used" in credkeep.fails("process", profile["id"])
            case "credentials":
                assert_same_credentials(served(credkeep, profile["id"]), expected)
            case "cacheContents":
                for name, content in expected.items():
                    actual = read_json(folder / name)
                    assert_same_credentials(actual.pop("accessToken"), content["accessToken"])
                    assert actual | {"accessToken": content["accessToken"]} == content
            case unknown:
                pytest.fail(f"no check for the outcome {unknown}")
    assert [call.parameters for call in signin.calls()] == [
        call["request"]["tokenInput"] for call in calls
    ]
