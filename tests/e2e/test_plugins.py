"""[plugin KIND], with the example from the docs and with plugins that misbehave."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.clients import caller_identity
from harness.endpoint import Endpoint
from harness.paths import ROOT
from harness.processes import is_running
from harness.waiting import eventually

EXAMPLE = {
    "command": f"'{ROOT}/docs/examples/plugin.py' ~/team-keys.json",
    "watch": "~/team-keys.json",
}
LISTING = '{"version": 1, "entries": [{"name": "a"}]}'


@pytest.fixture
def alice(home, aws):
    alice = aws.iam.add_user("alice")
    home.write_credentials({"dev": alice.profile})
    save_keys(home, ci=alice.document())
    return alice


def save_keys(home, **accounts):
    home.replace("team-keys.json", json.dumps(accounts))


def install(home, on_list=f"echo '{LISTING}'", on_get="exit 1", settings=None, watch=""):
    """A plugin of the kind `own`, beside the example. It notes its calls in ~/calls."""
    script = home.write_script(
        "plugin",
        f"""
        echo "$CREDKEEP_PLUGIN_PROTOCOL $*" >>calls
        if [ "$1" = list ]; then {on_list}; else {on_get}; fi
        """,
    )
    plugins = {"plugin own": {"command": script, "watch": watch}, "plugin team": EXAMPLE}
    home.write_settings({"settings": settings or {}, **plugins})


def calls(home):
    return (home.path / "calls").read_text().splitlines()


def listed(credkeep):
    return [row["id"] for row in credkeep.json("list", "--json")]


def test_the_example_lists_names_regions_and_problems(home, credkeep, alice):
    save_keys(home, ci=alice.document() | {"Region": "eu-west-1"}, half={"AccessKeyId": "A"})
    home.write_settings({"plugin team": EXAMPLE})

    rows = {row["id"]: row for row in credkeep.json("list", "--all", "--json")}
    assert (rows["team:ci"]["region"], rows["team:ci"]["problem"]) == ("eu-west-1", None)
    assert "it has no SecretAccessKey" in rows["team:half"]["problem"]
    assert "add that to the keys file" in credkeep.fails("env", "team:half")
    assert credkeep.variables("team:ci")["AWS_REGION"] == "eu-west-1"
    assert caller_identity(home, "boto3", "team:ci")["Arn"] == alice.identity.arn
    assert "plugin.py" in credkeep.run("explain", "team:ci").stdout


def test_a_plugin_can_join_and_leave_a_running_daemon(home, credkeep, alice):
    credkeep.serve()
    home.write_settings({"plugin team": EXAMPLE})
    endpoint = credkeep.endpoint("team:ci")
    assert endpoint.key_id() == alice.id

    home.write_settings("")
    eventually(lambda: endpoint.get().status == 400)
    assert listed(credkeep) == ["profile:dev"]


def test_a_watched_file_brings_a_new_listing_and_new_keys(home, credkeep, aws, alice):
    home.write_settings({"plugin team": EXAMPLE})
    endpoint = credkeep.endpoint("team:ci")
    bob = aws.iam.add_user("bob")

    save_keys(home, ci=bob.document(), new=alice.document())
    eventually(lambda: endpoint.key_id() == bob.id)
    assert listed(credkeep) == ["profile:dev", "team:ci", "team:new"]

    save_keys(home, new=alice.document())
    eventually(lambda: endpoint.get().status == 400)


def test_a_name_reaches_the_plugin_as_one_argument(home, credkeep, alice):
    name = "prod/eu:a b $HOME 'é'"
    save_keys(home, **{name: alice.document()})
    home.write_settings({"plugin team": EXAMPLE})
    assert credkeep.fetch(f"team:{name}")["AccessKeyId"] == alice.id


def test_a_selection_of_a_plugins_id_works_straight_after_a_restart(home, credkeep, alice):
    home.write_settings({"plugin team": EXAMPLE})
    credkeep.run("use", "team:ci")
    endpoint = credkeep.endpoint("team:ci")
    credkeep.run("stop")
    credkeep.serve()
    assert endpoint.key_id() == alice.id
    assert credkeep.json("check", "--json")["arn"] == alice.identity.arn


def test_credentials_are_got_on_demand_cached_and_renewed(home, credkeep, aws, clock, alice):
    def issue(lifetime):
        key = aws.keys.issue(alice.identity, lifetime)
        home.replace("answer", json.dumps({"Version": 1} | key.document()))
        return key.id

    first = issue(3600)
    install(home, on_get="cat answer")
    credkeep.serve()
    assert "own:a" in listed(credkeep)
    assert set(calls(home)) == {"1 list"}

    endpoint = credkeep.endpoint("own:a")
    assert [endpoint.key_id() for _ in range(3)] == [first] * 3
    assert calls(home).count("1 get a") == 1

    second = issue(7200)
    clock.advance(50 * 60)
    eventually(lambda: endpoint.key_id() == second)


def test_keys_without_an_expiry_are_asked_for_again_a_lease_later(
    home, credkeep, aws, clock, alice
):
    home.write_settings({"plugin team": {"command": EXAMPLE["command"]}})
    endpoint, bob = credkeep.endpoint("team:ci"), aws.iam.add_user("bob")
    save_keys(home, ci=bob.document())
    assert endpoint.key_id() == alice.id
    clock.advance(21 * 60)
    eventually(lambda: endpoint.key_id() == bob.id)


def test_a_new_listing_drops_only_the_ids_whose_revision_changed(home, credkeep, alice):
    def publish(**revisions):
        entries = [{"name": name, "revision": revision} for name, revision in revisions.items()]
        home.replace("listing", json.dumps({"version": 1, "entries": entries}))

    publish(a="1", b="1")
    install(home, "cat listing", "credkeep process dev", watch="~/listing")
    a, b = credkeep.endpoint("own:a"), credkeep.endpoint("own:b")

    publish(a="1", b="2", c="1")
    eventually(lambda: "own:c" in listed(credkeep))
    assert a.key_id() == b.key_id() == alice.id
    assert [calls(home).count(f"1 get {name}") for name in "ab"] == [1, 2]


def test_a_listed_region_that_is_no_region_is_passed_over_with_a_warning(home, credkeep, alice):
    save_keys(home, ci=alice.document() | {"Region": "us-east1"})
    home.write_settings({"plugin team": EXAMPLE})
    assert "did you mean us-east-1?" in credkeep.run("explain", "team:ci").stderr
    assert credkeep.variables("team:ci")["AWS_REGION"] == "us-east-1"


def test_a_profile_named_like_a_plugins_id_stays_apart(home, credkeep, aws, alice):
    bob = aws.iam.add_user("bob")
    home.write_credentials({"team:ci": bob.profile})
    home.write_settings({"plugin team": EXAMPLE})
    assert credkeep.fetch("team:ci")["AccessKeyId"] == alice.id
    assert credkeep.fetch("profile:team:ci")["AccessKeyId"] == bob.id


@pytest.mark.parametrize(
    ("on_list", "expected"),
    [
        ("echo vault is sealed >&2; exit 3", "vault is sealed"),
        ("kill -KILL $$", "signal"),
        ("echo hunter2", "not the expected JSON"),
        ("true", "not the expected JSON"),
        ("yes hunter2", "more than 1 MiB"),
        ("""echo '{"version": 2, "entries": {}}'""", "protocol version 2"),
        ("""echo '{"version": 1, "entries": "hunter2"}'""", "not the expected JSON"),
        ("""echo '{"version": 1, "entries": [{"name": "a"}, {"name": "a"}]}'""", "repeated"),
    ],
)
def test_a_bad_listing_harms_only_its_own_ids(home, credkeep, alice, on_list, expected):
    install(home, on_list)
    error = credkeep.fails("env", "own:a")
    assert expected in error
    assert "(line 0)" not in error
    assert "hunter2" not in error + credkeep.log()

    listing = credkeep.run("list", "--all")
    assert expected in listing.stdout + listing.stderr
    assert listed(credkeep) == ["profile:dev", "team:ci"]


@pytest.mark.parametrize(
    ("on_get", "expected"),
    [
        ("echo hunter2; echo no such lease >&2; exit 3", "no such lease"),
        ("echo hunter2", "not JSON"),
        ("""echo '{"Version": 1, "SecretAccessKey": "hunter2"}'""", "no AccessKeyId"),
        ("credkeep process own:a", "own:a"),
    ],
)
def test_a_bad_answer_harms_only_its_own_id(home, credkeep, alice, on_get, expected):
    install(home, on_get=on_get)
    error = credkeep.fails("env", "own:a")
    assert expected in error
    assert "hunter2" not in error + credkeep.log()
    assert credkeep.fetch("team:ci")["AccessKeyId"] == alice.id


def test_a_slow_listing_holds_up_no_other_id(home, credkeep, alice):
    install(home, on_list="exec sleep 50")
    assert credkeep.fetch("dev")["AccessKeyId"] == alice.id
    assert credkeep.fetch("team:ci")["AccessKeyId"] == alice.id
    eventually(lambda: listed(credkeep) == ["profile:dev", "team:ci"])


def test_many_slow_answers_hold_up_no_other_plugin(home, credkeep, alice):
    names = [f"n{number}" for number in range(40)]
    home.write("listing", json.dumps({"version": 1, "entries": [{"name": n} for n in names]}))
    install(home, "cat listing", "until [ -e released ]; do sleep 1; done")
    grant = credkeep.json("grant", *(f"own:{name}" for name in names), "team:ci", "--json")
    endpoints = {id: Endpoint(url, grant["token"]) for id, url in grant["urls"].items()}
    other = endpoints.pop("team:ci")

    with ThreadPoolExecutor(len(names)) as pool:
        try:
            for endpoint in endpoints.values():
                pool.submit(endpoint.get)
            eventually(lambda: len(credkeep.status()["ids"]) == len(names))
            assert other.get(timeout=15).json().get("AccessKeyId") == alice.id
        finally:
            home.write("released", "")


def test_a_hanging_plugin_is_ended_at_the_time_limit(home, credkeep, alice):
    install(home, on_list="echo $$ >pid; exec sleep 50", settings={"process_timeout": "1s"})
    assert "timed out" in credkeep.fails("env", "own:a")
    eventually(lambda: not is_running(int((home.path / "pid").read_text() or 1)))


def test_a_failed_listing_keeps_running_clients_alive(home, credkeep, alice):
    home.write_settings({"plugin team": EXAMPLE})
    endpoint = credkeep.endpoint("team:ci")
    home.replace("team-keys.json", "{")
    eventually(lambda: "cannot read the keys file" in str(credkeep.status()["problems"]))
    assert endpoint.key_id() == alice.id


@pytest.mark.parametrize(
    ("section", "expected"),
    [
        ({"command": "absent-program"}, "cannot be started"),
        ({"comand": "true"}, "did you mean command?"),
        ({"watch": "~/a"}, "no command"),
    ],
)
def test_a_bad_section_is_explained_to_whoever_asks_for_its_ids(home, credkeep, section, expected):
    home.write_settings({"plugin own": section})
    assert expected in credkeep.fails("env", "own:a")


def test_a_plugin_cannot_take_a_built_in_kind(home, credkeep, alice):
    kinds = ["profile", "env", "connection", "store", "Profile"]
    home.write_settings({f"plugin {kind}": EXAMPLE for kind in kinds})
    assert listed(credkeep) == ["profile:dev"]
    assert credkeep.run("list", "--all").stderr.count("built-in kind") == len(kinds)
