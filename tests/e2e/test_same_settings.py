"""On generated files, botocore sees the same settings under `exec` as without it."""

import json
import random

import pytest

from harness.files import texts_of
from harness.paths import BINARY, CLIENTS, PYTHON
from harness.profiles import KeyProgram, role

SETTINGS = {
    "region": ["eu-west-1", "us-west-2"],
    "output": ["text", "table"],
    "cli_pager": ["", "less -R"],
    "max_attempts": ["7"],
    "Mixed_Case": ["Kept As It Is"],
    "granted_color": ["dark blue", "a=b", "50%", "é ü", "x#y", '"quoted"'],
    "s3": ["\n  addressing_style = path", "\n\tmultipart_threshold=1GB\n\tunknown = a b"],
    "note": ["one\n  two"],
    "services": ["local"],
}
OTHER_SECTIONS = {
    "plugins": {"cli_legacy_plugin_path": "/nowhere"},
    "preview": {"cloudfront": "true"},
    "services local": {"dynamodb": "\n  endpoint_url = http://127.0.0.1:9"},
    "sso-session corp": {"sso_start_url": "https://x.awsapps.com/start", "sso_region": "us-east-1"},
    "some tool": {"colour": "red"},
}
ABOUT_CREDENTIALS = {
    "aws_access_key_id",
    "aws_secret_access_key",
    "role_arn",
    "source_profile",
    "credential_process",
    "credkeep_original",
}


def settings(profile):
    return {
        key: it
        for key, it in profile.items()
        if key.removeprefix("credkeep_was_") not in ABOUT_CREDENTIALS
    }


@pytest.mark.parametrize("seed", range(3))
def test_every_section_and_setting_is_seen(credkeep, home, aws, seed):
    dice, alice = random.Random(seed), aws.iam.add_user("alice")
    process = KeyProgram(home, alice).profile

    def some():
        return {key: dice.choice(it) for key, it in SETTINGS.items() if dice.random() < 0.4}

    names = ["default", "with space", *(f"p{number}" for number in range(20))]
    config, credentials = dict(OTHER_SECTIONS), {"base": alice.profile}
    for number, name in enumerate(names):
        source = dice.choice([alice.profile, process, role(aws, f"r{number}")])
        header = {"default": name, "with space": f'profile "{name}"'}.get(name, f"profile {name}")
        is_apart = dice.random() < 0.3
        config[header] = some() | ({} if is_apart else source)
        if is_apart:
            credentials[name] = source | {"output": "json", "only_here": "1"}
    home.write_config(dict(dice.sample(list(config.items()), len(config))))
    home.write_credentials(credentials)

    def view(*prefix):
        return json.loads(home.run(*prefix, PYTHON, CLIENTS / "botocore_settings.py").stdout)

    outside = view()["all"]
    profiles = {name: settings(it) for name, it in outside.pop("profiles").items()}
    assert set(profiles) == {*names, "base"}
    for id in ["with space", *dice.sample(names, 3), *list(credentials)[-1:]]:
        seen = view(BINARY, "exec", id, "--")
        inside = seen["all"].pop("profiles")
        assert {name: settings(inside[name]) for name in profiles} == profiles
        assert len(inside) <= len(profiles) + 1
        assert seen["all"] == outside
        assert settings(seen["own"]) == profiles[id]
    written = texts_of(home.state.glob("clients/*/*")).values()
    assert written and not any(alice.secret in text for text in written)
