"""An invalid profile says why and where, and spoils no other."""

import re

import pytest

from harness.profiles import KeyProgram, made_up_keys, problems, role

ARN = "role_arn = arn:aws:iam::111111111111:role/r"
BASE = "source_profile = base"
# The lines of [profile bad], the line to blame (the header is 1), and what the error must say.
SLIPS = {
    "no secret": (["aws_access_key_id = AKIAX"], 2, "aws_secret_access_key"),
    "no key id": (["aws_secret_access_key = hush-hush"], 2, "aws_access_key_id"),
    "empty secret": (["aws_access_key_id = AKIAX", "aws_secret_access_key ="], 2, "half"),
    "nothing": (["region = eu-west-1"], 1, "no credentials"),
    "no source": ([ARN], 2, "no source"),
    "two sources": ([ARN, BASE, "credential_source = Environment"], 4, "both"),
    "missing source": ([ARN, "source_profile = bsae"], 3, 'did you mean "base"'),
    "source without role": ([BASE], 2, "role_arn"),
    "itself with nothing": ([ARN, "source_profile = bad"], 3, "bad -> bad"),
    "unknown source": ([ARN, "credential_source = Laptop"], 3, "EcsContainer"),
    "not an arn": (["role_arn = hush-hush", BASE], 2, "role_arn"),
    "a user's arn": (["role_arn = arn:aws:iam::111111111111:user/u", BASE], 2, "role_arn"),
    "short account": (["role_arn = arn:aws:iam::1111:role/r", BASE], 2, "role_arn"),
    "short duration": ([ARN, BASE, "duration_seconds = 899"], 4, "900"),
    "long duration": ([ARN, BASE, "duration_seconds = 43201"], 4, "43200"),
    "huge duration": ([ARN, BASE, f"duration_seconds = {2**64 + 900}"], 4, "43200"),
    "duration in words": ([ARN, BASE, "duration_seconds = 1h"], 4, "duration_seconds"),
    "session name": ([ARN, BASE, "role_session_name = hush-hush now"], 4, "role_session_name"),
    "external id": ([ARN, BASE, "external_id = x"], 4, "external_id"),
    "token without role": (["web_identity_token_file = /t"], 1, "role_arn"),
    "open quote": (['credential_process = get "hush-hush'], 2, "quote"),
    "missing services": ([ARN, BASE, "services = local"], 4, "[services local]"),
    "no equals sign": ([ARN, BASE, "hush-hush"], 4, "key = value"),
    "a key without =": (["role_arn arn:aws:iam::111111111111:role/hush-hush", BASE], 2, "="),
}


@pytest.fixture(autouse=True)
def base(home, aws):
    home.write_credentials({"base": aws.iam.add_user("alice").profile})


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_shown_with_file_line_and_remedy(credkeep, home, slip):
    lines, number, said = SLIPS[slip]
    home.write_config("\n".join(["[profile bad]", *lines]))
    # Listing calls nobody. With STS elsewhere, an ARN may have another form.
    found = problems(credkeep, env={"AWS_ENDPOINT_URL_STS": None})
    assert found["profile:base"] is None
    assert re.search(rf"\(~/\.aws/config:{number}\); \w", found["profile:bad"])
    assert said in found["profile:bad"]
    assert "hush-hush" not in found["profile:bad"]


def test_a_cycle_is_shown_whole_from_inside_and_outside(credkeep, home, aws):
    sources = {"a": "b", "b": "c", "c": "a", "outside": "b"}
    home.write_config({f"profile {name}": role(aws, name, to) for name, to in sources.items()})
    found = problems(credkeep)
    assert "a -> b -> c -> a" in found["profile:a"]
    assert "b -> c -> a -> b" in found["profile:outside"]


def test_an_invalid_profile_spoils_its_dependants_and_no_other(credkeep, home, aws):
    home.write_config(
        {
            "profile bad": {"aws_access_key_id": "AKIAX"},
            "profile above": role(aws, "above", "bad"),
            "profile good": role(aws, "good"),
        }
    )
    assert aws.whose(credkeep.fetch("good")["AccessKeyId"]) == ["alice", "good"]
    error = credkeep.fails("env", "above")
    assert re.fullmatch(r'error: profile:above .*"bad".*config:2\)\n  hint: .+\n', error)
    assert [row["id"] for row in credkeep.json("list", "--json")] == [
        "profile:base",
        "profile:good",
    ]


def test_a_chained_role_longer_than_an_hour_is_caught_before_sts(credkeep, home, aws):
    long = role(aws, "dev", "hub", duration_seconds=7200)
    home.write_config({"profile hub": role(aws, "hub"), "profile dev": long})
    assert "3600" in credkeep.fails("env", "dev")
    assert not aws.sts.calls()


def test_an_invalid_profile_is_logged_once_across_reloads(credkeep, home):
    bad = "[profile bad]\naws_access_key_id = AKIAX\n"
    home.write_config(bad)
    credkeep.fetch("base")
    for number in range(3):
        home.write_config(f"{bad}[profile new{number}]\ncredential_process = true\n")
        assert problems(credkeep)[f"profile:new{number}"] is None
        credkeep.fails("process", "bad")
    [line] = [line for line in credkeep.log().splitlines() if "profile:bad" in line]
    assert "~/.aws/config:2" in line and "add aws_secret_access_key" in line


def test_a_mended_profile_works_without_a_restart(credkeep, home):
    home.write_config({"profile dev": {"aws_access_key_id": "AKIAX"}})
    credkeep.fails("env", "dev")
    home.write_config({"profile dev": made_up_keys("AKIAX")})
    assert credkeep.fetch("dev")["AccessKeyId"] == "AKIAX"


def test_listing_and_explaining_call_nothing_and_run_nothing(credkeep, home, aws):
    program = KeyProgram(home, aws.iam.add_user("bob"))
    home.write_config({"profile tool": program.profile, "profile dev": role(aws, "dev", "tool")})
    alone = problems(credkeep)
    credkeep.run("explain", "dev")
    credkeep.serve()
    assert problems(credkeep) == alone == dict.fromkeys(alone)
    credkeep.run("explain", "dev")
    assert (program.runs, aws.sts.calls()) == (0, [])
