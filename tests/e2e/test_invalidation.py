"""An edit drops exactly the ids whose plan it changed."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.profiles import KeyProgram, assumed, cached, give_time_to_act, role
from harness.waiting import eventually


@pytest.fixture
def profiles(home, aws):
    """alice -> hub -> dev and prod; alice -> beside; bob -> apart."""
    users = {"base": aws.iam.add_user("alice"), "other": aws.iam.add_user("bob")}
    sources = {"hub": "base", "dev": "hub", "prod": "hub", "beside": "base", "apart": "other"}
    profiles = {f"profile {name}": key.profile for name, key in users.items()}
    profiles |= {f"profile {name}": role(aws, name, to) for name, to in sources.items()}
    home.write_config(profiles)
    return profiles


@pytest.fixture
def endpoints(credkeep, profiles):
    return {name: credkeep.endpoint(name) for name in ("hub", "dev", "prod", "beside", "apart")}


@pytest.fixture
def changed_by(credkeep, home, aws, endpoints):
    """The ids that have new keys after a save, each at the cost of one call."""

    def save(content):
        before = {name: endpoint.key_id() for name, endpoint in endpoints.items()}
        calls = len(aws.sts.calls())
        home.replace(home.config, content)
        credkeep.run("list")
        changed = {name for name in before if endpoints[name].key_id() != before[name]}
        assert len(aws.sts.calls()) == calls + len(changed)
        return changed

    return save


def test_roles_with_one_source_share_it(aws, endpoints):
    assert assumed(aws) == list(endpoints)


def test_each_edit_drops_its_id_and_the_dependants(aws, profiles, changed_by):
    for name, change, dropped in [
        ("dev", {"role_arn": aws.iam.add_role("new")}, {"dev"}),
        ("dev", {"external_id": "new"}, {"dev"}),
        ("dev", {"role_session_name": "new"}, {"dev"}),
        ("dev", {"duration_seconds": 1800}, {"dev"}),
        ("dev", {"source_profile": "apart"}, {"dev"}),
        ("hub", {"external_id": "new"}, {"hub", "prod"}),
        ("beside", {"region": "eu-west-1"}, {"beside"}),
        ("base", aws.iam.add_user("alice").profile, {"hub", "prod", "beside"}),
        ("other", aws.iam.add_user("bob").profile, {"apart", "dev"}),
    ]:
        profiles[f"profile {name}"] |= change
        assert changed_by(profiles) == dropped, (name, list(change))


def test_an_edit_that_changes_no_plan_costs_no_call(home, aws, profiles, changed_by):
    text = home.config.read_text()
    reordered = {name: dict(reversed(keys.items())) for name, keys in reversed(profiles.items())}
    for content in [
        text,
        f"# a comment\n\n{text}".replace("hub\n", "hub ; another\n"),
        text.replace(" = ", "=").replace("\n", "\r\n").encode("utf-16"),
        reordered,
        text.replace("[profile dev]", "[profile dev]\noutput = json"),
        text.replace("base", "renamed"),
        profiles | {"profile new": role(aws, "new"), "profile bad": {"role_arn": "x"}},
    ]:
        assert changed_by(content) == set()


def test_profiles_that_differ_in_one_setting_never_share_keys(credkeep, home, aws, profiles):
    same = role(aws, "same", role_session_name="same")
    changes = [
        {},
        {"external_id": "aa"},
        {"external_id": "bb"},
        {"role_session_name": "other"},
        {"duration_seconds": 900},
        {"source_profile": "other"},
        {"region": "eu-west-1"},
    ]
    home.write_config(profiles | {f"profile p{n}": same | c for n, c in enumerate(changes)})
    keys = {credkeep.json("process", f"p{n}")["AccessKeyId"] for n in range(len(changes))}
    assert len(keys) == len(changes)


def test_a_removed_profile_is_neither_served_nor_renewed(
    credkeep, home, aws, clock, profiles, endpoints
):
    del profiles["profile hub"]
    home.replace(home.config, profiles)
    eventually(lambda: endpoints["hub"].get().status == 400)
    assert '"hub" does not exist' in endpoints["dev"].get().json()["message"]
    assert not {"profile:hub", "profile:dev"} & set(cached(credkeep))
    clock.advance(45 * 60)
    eventually(lambda: len(assumed(aws)) >= 7)
    give_time_to_act(credkeep)
    assert sorted(assumed(aws)[5:]) == ["apart", "beside"]


def test_a_profile_made_invalid_is_not_served_from_the_cache(home, profiles, endpoints):
    profiles["profile dev"]["duration_seconds"] = "soon"
    home.replace(home.config, profiles)
    eventually(lambda: endpoints["dev"].get().status == 400)
    assert endpoints["prod"].get().status == 200


def test_a_resolution_begun_before_an_edit_cannot_put_its_result_back(
    credkeep, home, aws, clock, profiles
):
    endpoint = credkeep.endpoint("beside")
    hang = aws.sts.inject("hang", times=1)
    clock.advance(2 * 3600)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(endpoint.key_id)
        eventually(lambda: hang.hits)
        home.replace(home.config, profiles | {"profile base": aws.iam.add_user("carol").profile})
        key_id = waiting.result()
    assert aws.whose(key_id) == ["carol", "beside"]
    hang.release()
    eventually(lambda: aws.sts.in_flight == 0)
    give_time_to_act(credkeep)
    assert endpoint.key_id() == key_id


def test_a_request_that_waits_while_its_profile_is_removed_is_refused(
    credkeep, home, aws, clock, profiles
):
    endpoint = credkeep.endpoint("beside")
    hang = aws.sts.inject("hang")
    clock.advance(2 * 3600)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(endpoint.get)
        eventually(lambda: hang.hits)
        del profiles["profile beside"]
        home.replace(home.config, profiles)
        assert waiting.result().status == 400


def test_an_edit_elsewhere_does_not_restart_a_resolution(credkeep, home, aws, profiles):
    hang = aws.sts.inject("hang")
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(credkeep.fetch, "beside")
        eventually(lambda: hang.hits)
        home.replace(home.config, {"profile first": role(aws, "first")} | profiles)
        credkeep.run("list")
        hang.release()
        assert waiting.result()["Token"]
    assert assumed(aws) == ["beside"]


def test_a_process_runs_again_when_its_command_changes_and_only_then(credkeep, home, aws):
    program = KeyProgram(home, aws.iam.add_user("alice"))
    for command, runs in [("a", 1), ("  'a' # the same words", 1), ("b", 2)]:
        home.write_config({"profile dev": {"credential_process": f"{program.path} {command}"}})
        credkeep.fetch("dev")
        assert program.runs == runs
