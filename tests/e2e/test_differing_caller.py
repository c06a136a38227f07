"""A command whose shell or version is not the daemon's never gets the wrong identity."""

import re
import shutil

import pytest

from harness.paths import BINARY
from harness.profiles import made_up_keys, role


@pytest.fixture(autouse=True)
def usual_files(home):
    home.write_credentials({"dev": made_up_keys("USUAL")})


@pytest.mark.parametrize("variable", ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "HOME"])
def test_other_files_are_refused_with_both_paths_and_the_way_out(credkeep, home, variable):
    credkeep.serve()
    other = {variable: home.path / "other"}
    for command in (["env", "dev"], ["process", "dev"], ["exec", "dev", "--", "true"]):
        error = credkeep.fails(*command, env=other)
        assert "~/.aws/" in error and "other" in error and "credkeep stop" in error
    assert "other" in credkeep.run("status", env=other).stderr


def test_list_and_explain_answer_from_the_callers_own_files(credkeep, home):
    credkeep.serve()
    other = {"AWS_SHARED_CREDENTIALS_FILE": home.write("other", {"mine": made_up_keys("MINE")})}
    listed = credkeep.run("list", env=other)
    assert listed.stdout.split() == ["profile:mine"] and "the daemon reads" in listed.stderr
    assert "~/other:2" in credkeep.run("explain", "mine", env=other).stdout


def test_the_way_out_works(credkeep, home):
    credkeep.run("process", "dev")
    other = {"AWS_SHARED_CREDENTIALS_FILE": home.write("other", {"dev": made_up_keys("OTHER")})}
    credkeep.run("stop", env=other)
    assert credkeep.json("process", "dev", env=other)["AccessKeyId"] == "OTHER"


def test_the_same_file_by_another_path_is_no_difference(credkeep, home):
    credkeep.serve()
    (home.path / "link").symlink_to(home.credentials)
    for path in ("link", "~/.aws/credentials", ".aws/../.aws/credentials"):
        result = credkeep.run("process", "dev", env={"AWS_SHARED_CREDENTIALS_FILE": path})
        assert "USUAL" in result.stdout and result.stderr == ""


@pytest.mark.parametrize("id", ["env:default", "on-env", "above"])
def test_an_id_that_reads_variables_is_refused_where_they_differ(credkeep, home, aws, id):
    on_env = role(aws, "on-env", None, credential_source="Environment")
    home.write_config({"profile on-env": on_env, "profile above": role(aws, "above", "on-env")})
    alice, bob = aws.iam.add_user("alice"), aws.iam.add_user("bob")
    credkeep.run("process", id, env=alice.variables)
    for variables, name in [
        (bob.variables, "AWS_ACCESS_KEY_ID"),
        ({}, "AWS_ACCESS_KEY_ID"),
        (alice.variables | {"AWS_SECRET_ACCESS_KEY": bob.secret}, "AWS_SECRET_ACCESS_KEY"),
        (alice.variables | {"AWS_SESSION_TOKEN": "t"}, "AWS_SESSION_TOKEN"),
    ]:
        error = credkeep.fails("process", id, env=variables)
        assert name in error and "credkeep stop" in error
        assert alice.secret not in error and bob.secret not in error
    assert credkeep.json("process", "dev", env=bob.variables)["AccessKeyId"] == "USUAL"


def test_keys_that_only_the_caller_has_are_explained(credkeep, aws):
    credkeep.serve()
    error = credkeep.fails("env", "env:default", env=aws.iam.add_user("alice").variables)
    assert "AWS_ACCESS_KEY_ID" in error and "credkeep stop" in error


def test_another_container_endpoint_is_a_difference(credkeep, home, aws):
    home.write_config({"profile task": role(aws, "task", None, credential_source="EcsContainer")})
    credkeep.run("process", "task", env=aws.container.variables)
    other = aws.container.variables | {"AWS_CONTAINER_AUTHORIZATION_TOKEN": "other"}
    assert "AWS_CONTAINER_AUTHORIZATION_TOKEN" in credkeep.fails("process", "task", env=other)


def test_keys_that_exec_itself_unset_are_no_difference(credkeep, home, aws):
    alice = aws.iam.add_user("alice")
    inner = [BINARY, "process", "env:default"]
    served = credkeep.json("exec", "env:default", "--", *inner, env=alice.variables)
    assert served["AccessKeyId"] == alice.id


def test_another_sts_endpoint_is_pointed_out(credkeep, home, aws):
    home.write_credentials({"base": aws.iam.add_user("alice").profile, "dev": role(aws, "dev")})
    credkeep.serve()
    result = credkeep.run("env", "dev", env={"AWS_ENDPOINT_URL_STS": f"{aws.sts.url}/other"})
    assert "AWS_ENDPOINT_URL_STS" in result.stderr


def test_an_older_command_says_so_and_can_stop_the_daemon(credkeep, home):
    version = credkeep.run("--version").stdout.split()[1]
    other_version = re.sub(r"\d", "0", version)
    other = home.path / "other-version"
    shutil.copy(BINARY, other)
    other.write_bytes(other.read_bytes().replace(version.encode(), other_version.encode()))
    daemon = credkeep.serve()
    refused = home.run(other, "process", "dev", check=False)
    assert refused.returncode != 0 and refused.stdout == ""
    assert all(text in refused.stderr for text in (version, other_version, "credkeep stop"))
    assert other_version in home.run(other, "status").stderr
    home.run(other, "stop")
    assert daemon.process.wait(10) == 0
