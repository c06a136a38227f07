"""What an earlier release stored still opens, and still means the same."""

import json

import pytest

from fakes.portal import SCOPE, Registration, cache_path
from harness.endpoint import Endpoint
from harness.grants import audit, grants
from harness.keyring import Keyring
from harness.paths import ROOT
from harness.sign_in import SESSION, Browser, sso_profile
from harness.two_roles import write_two_roles

SAMPLES = ROOT / "tests/fixtures/v1"
SEALED = ROOT / "tests/fixtures/v2/sealed"
TOKENS = {
    grant["name"]: grant["token"]
    for grant in json.loads((SAMPLES / "state/grants.json").read_text())["grants"]
}


@pytest.fixture(autouse=True)
def roles(home, aws):
    write_two_roles(home, aws)


def install(home, name, samples=SAMPLES):
    sample = (samples / "state" / name).read_text()
    home.write(home.state / name, sample.replace("/home/user", str(home.path)))


def ask(credkeep, name, route):
    return Endpoint(f"http://127.0.0.1:{credkeep.status()['port']}/v1/{route}", TOKENS[name])


def test_every_state_file_has_a_sample_with_its_fields(credkeep, home):
    Keyring(home)
    credkeep.run("add", "store", "ci", input="AKIASAMPLE\nsample\n")
    credkeep.run("use", "dev")
    credkeep.fetch("dev")
    credkeep.run("stop")
    written = list(home.state.glob("*.json"))
    assert len(written) >= 4
    for path in written:
        present = json.loads(path.read_text())
        samples = [json.loads(it.read_text()) for it in SAMPLES.parent.glob(f"*/state/{path.name}")]
        [sample] = (it for it in samples if it["version"] == present["version"])
        assert present.keys() == sample.keys()


def test_grants_open_what_they_opened(credkeep, home, aws):
    install(home, "grants.json")
    install(home, "workspaces.json")
    home.write("project/file", "")
    credkeep.serve(env={"AWS_ACCESS_KEY_ID": "AKIASAMPLE", "AWS_SECRET_ACCESS_KEY": "sample"})

    listed = grants(credkeep)
    assert listed.keys() == TOKENS.keys()
    kinds = {"env", "follow", "token", "host", "relay", "file", "imds"}
    assert {grant["kind"] for grant in listed.values()} == kinds
    for name, route, role in [
        ("env-dev", "credentials/profile%3Adev", "dev"),
        ("ci", "credentials/profile%3Aprod", "prod"),
        ("follow-project", "workspace", "prod"),
    ]:
        assert aws.whose(ask(credkeep, name, route).key_id()) == ["alice", role]
    assert ask(credkeep, "variables", "credentials/env%3Adefault").key_id() == "AKIASAMPLE"
    assert ask(credkeep, "env-dev", "credentials/profile%3Aprod").get().status == 403
    assert ask(credkeep, "lapsed", "credentials/profile%3Adev").get().status == 401


@pytest.mark.parametrize(
    ("name", "key_id"), [("shell", "AKIASAMPLESHELL"), ("token", "AKIASAMPLETOKEN")]
)
def test_a_sealed_context_gives_its_own_variables(credkeep, home, name, key_id):
    state = SEALED / "state"
    for path in state / "grants.json", *state.glob("contexts/*"):
        home.write(home.state / path.relative_to(state), path.read_bytes())
    request = json.loads((SEALED / "requests.json").read_text())[name]

    # The second start finds what the first has left.
    for _ in range(2):
        credkeep.serve(env={"AWS_ACCESS_KEY_ID": "AKIADAEMON", "AWS_SECRET_ACCESS_KEY": "other"})
        url = f"http://127.0.0.1:{credkeep.status()['port']}{request['path']}"
        served = Endpoint(url, request["token"]).credentials()
        assert (served["AccessKeyId"], served["SecretAccessKey"]) == (key_id, "sample")
        credkeep.run("stop")


def test_a_containers_grant_is_found_again(credkeep, home):
    install(home, "grants.json")
    for via in "host", "relay", "file":
        [name] = (name for name in TOKENS if name.startswith(via))
        assert f"/containers/{name}" in credkeep.run("container", "dev", "--via", via).stdout
    assert grants(credkeep).keys() == TOKENS.keys()


def test_narrowed_grants_keep_their_policy_and_accounts_their_names(credkeep, home):
    home.write_config(SESSION | {"profile lab": sso_profile("Dev", "222222222222")})
    for name in "grants.json", "accounts.json":
        install(home, name, SAMPLES.with_name("v3"))
    reads, box = (grants(credkeep)[name]["policy"] for name in ["reads", "agent-box"])
    assert (reads["read_only"], reads["services"]) == (True, ["s3"])
    assert reads["allow"] == [{"action": "s3:PutObject", "resource": "arn:aws:s3:::bucket/tmp/*"}]
    assert box["agent"]["name"] == "box"
    assert credkeep.json("list", "lab", "--json")[0]["account_name"] == "Zürich Lab"


def test_a_selection_holds(credkeep, home):
    install(home, "workspaces.json")
    standing = credkeep.json("check", "--json", cwd=home.write("project/file", "").parent)
    assert (standing["id"], standing["region"]) == ("profile:prod", "eu-west-2")


def test_the_port_is_kept(credkeep, home):
    install(home, "endpoint.json")
    units = credkeep.run("service", "install", "--print", "--for", "systemd").stdout
    assert "127.0.0.1:24000" in units


def test_an_installed_service_is_known(credkeep, home):
    install(home, "service.json")
    home.write(".config/systemd/user/credkeep.service", "")
    status = credkeep.run("service", "status", check=False).stdout
    assert "installed ~/.config/systemd/user/credkeep.socket" in status


def test_the_audit_log_is_read(credkeep, home):
    install(home, "audit.jsonl")
    assert credkeep.run("audit").stderr == ""
    [fetch] = (record for record in audit(credkeep, "fetch") if record["grant"] == "env-dev")
    assert (fetch["id"], fetch["count"]) == ("profile:dev", 2)
    assert [record["grant"] for record in audit(credkeep, "revoke")] == ["gone"]


def test_stored_keys_are_served_and_newer_ones_refused(credkeep, home):
    Keyring(home)
    install(home, "keyring.json")
    sample = (SAMPLES / "keyring-item.json").read_text()
    store = ["secret-tool", "store", "--label=ci", "service", "credkeep", "username", "store:ci"]

    home.run(*store, input=sample.replace('"version":1', '"version":2'))
    assert "newer" in credkeep.fails("env", "store:ci")
    home.run(*store, input=sample)
    served = credkeep.fetch("store:ci")
    assert (served["AccessKeyId"], served["SecretAccessKey"]) == ("AKIASAMPLE", "sample")


def test_a_client_registration_is_used_again(credkeep, home, aws):
    aws.portal.assign("Reader")
    home.write_config({"profile portal": sso_profile("Reader"), **SESSION})
    browser = Browser(home)
    browser.log_in("portal")
    [made] = aws.portal.registrations.values()
    aws.portal.registrations["sample-client"] = Registration(
        [SCOPE], made.grant_types, made.redirect_uris, made.expires, "sample-client", "sample"
    )
    cache = cache_path(home.path, "corp")
    [path] = cache.parent.glob("credkeep-client-*.json")
    home.replace(path, (SAMPLES / "sso-registration.json").read_bytes())

    credkeep.run("logout", "portal")
    browser.log_in("portal")
    assert aws.portal.sign_ins[-1].registration.id == "sample-client"
