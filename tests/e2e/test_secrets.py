"""Secrets in every kind of source reach no log, error, state, audit or argument list."""

import base64
import json
import re

import pytest

from fakes.keys import ACCOUNT
from fakes.service import Refusal
from harness.connections import iam_fields, oauth_fields
from harness.endpoint import Endpoint
from harness.keyring import Keyring
from harness.leaks import Leaks, marked
from harness.sign_in import SESSION, Browser, read_json, sso_profile
from harness.times import HOUR
from harness.waiting import eventually

CAROL = f"arn:aws:iam::{ACCOUNT}:user/carol"
LOCAL = ["keys", "temporary", "process", "env:default", "store:ci", "vault:a"]
REMOTE = [
    *("role", "chained", "mfa", "session", "web", "sso", "console", "task", "instance"),
    *("connection:iam", "connection:oauth", "connection:file", "connection:variable"),
    *("connection:pasted", "connection:chain"),
]


@pytest.fixture
def leaks(home, aws, credkeep):
    return Leaks(home, aws, credkeep)


@pytest.fixture
def sources(home, aws, leaks):
    """Sets up each id of LOCAL and REMOTE."""
    Keyring(home)
    user = aws.iam.add_user
    role, alice = aws.iam.add_role("admin"), user("alice")
    device = aws.iam.add_mfa_device(alice)
    codes = [device.next_code() for _ in range(9)]
    leaks.secrets.update(codes)
    home.write("codes", "\n".join(codes))
    home.write("answer", json.dumps({"Version": 1} | user("printed").document()))
    listing = '{"version": 1, "entries": [{"name": "a"}]}'
    plugin = leaks.program("plugin", f"[ $1 = list ] && echo '{listing}' || cat answer")
    mfa_process = leaks.program("mfa", "head -n 1 codes; sed -i 1d codes")

    temporary = aws.keys.issue(alice.identity, 24 * HOUR)
    home.write_credentials(
        {"keys": alice.profile, "session": alice.profile, "temporary": temporary.profile}
    )
    assume = {"role_arn": role, "source_profile": "keys"}
    home.write_config(
        {
            **SESSION,
            "profile role": assume | {"other_tools_token": marked("foreign")},
            "profile chained": assume | {"source_profile": "temporary"},
            "profile mfa": assume | {"mfa_serial": device.serial, "mfa_process": mfa_process},
            "profile process": {"credential_process": leaks.program("helper", "cat answer")},
            "profile web": {
                "role_arn": role,
                "web_identity_token_file": home.write("web-token", marked("web")),
            },
            "profile sso": sso_profile("Admin"),
            "profile console": {"login_session": CAROL},
            "profile task": {"role_arn": role, "credential_source": "EcsContainer"},
            "profile instance": {"role_arn": role, "credential_source": "Ec2InstanceMetadata"},
        }
    )
    iam, oauth = iam_fields(alice, role), oauth_fields(aws, role)
    home.write("secret", alice.secret)
    home.write_settings(
        {
            "settings": {"on_login_needed": leaks.program("notify", "")},
            "id session": {"session_token": "true"},
            "plugin vault": {"command": plugin},
            "connection iam": iam,
            "connection file": iam | {"IAMUserAccessSecret": "file:~/secret"},
            "connection variable": oauth | {"OAuthClientSecret": "env:CLIENT_SECRET"},
            "connection oauth": oauth | {"OAuthUrl": f"{aws.oauth.token_url}?k={marked('url')}"},
            "connection chain": {
                "UseDefaultSdkAuth": "true",
                "DefaultSdkAssumeRole": "true",
                "RoleArn": role,
            },
        }
    )
    aws.portal.assign("Admin")
    aws.portal.write_cache(home.path, "corp")
    login = read_json(aws.signin.write_cache(home.path, CAROL))
    leaks.secrets.update([login["refreshToken"], login["dpopKey"].splitlines()[2]])
    home.env |= user("variables").variables | aws.container.variables
    home.env["CLIENT_SECRET"] = aws.oauth.client_secret
    assert home.env["AWS_EC2_METADATA_SERVICE_ENDPOINT"] == aws.imds.url
    del home.env["AWS_EC2_METADATA_DISABLED"]

    stored = user("stored")
    leaks.run("add", "store", "ci", input=f"{stored.id}\n{stored.secret}")
    leaks.run("add", "connection", "pasted", input=json.dumps(oauth))


def endpoints(leaks, ids):
    """One for each id, with none of them resolved yet."""
    output = leaks.run("grant", *ids, "--json")
    grant = json.JSONDecoder().raw_decode(output)[0]
    return [Endpoint(url, grant["token"]) for url in grant["urls"].values()]


def upstreams(aws):
    return aws.sts, aws.sso, aws.oidc, aws.signin, aws.oauth, aws.imds, aws.container


def test_the_search_finds_a_secret_in_any_file_of_credkeeps(home, aws, leaks):
    alice = aws.iam.add_user("alice")
    home.write_credentials({"keys": alice.profile})
    leaks.run("process", "keys")
    home.write("credkeep/state/planted", alice.secret)
    [line] = leaks.found()
    assert "state/planted" in line


def test_no_command_shows_a_secret(home, aws, clock, credkeep, leaks, sources):
    for id in LOCAL + REMOTE:
        leaks.run("process", id)
        leaks.run("explain", id)
    clock.advance(2 * HOUR)
    assert {leaks.request(endpoint) for endpoint in endpoints(leaks, LOCAL + REMOTE)} == {200}

    leaks.tokens.add(credkeep.endpoint("role").token)
    program = str(leaks.program("program", ""))
    for command in [
        *("check --all", "check --all --json", "use role", "check", "status --prompt"),
        *("whoami", "whoami --json"),
        *("env role", f"exec sso -- {program}", "imds role", "login mfa", "import sso corp"),
        *("container role --via host", "container role --via relay --format compose"),
        *("service install --print", "regions", "completions bash", "complete -- env k"),
        *("token eks --cluster=shop role", "token rds --host=db --port=1 --user=u keys"),
        *("token codeartifact --domain=shop role", "token bedrock role", "token msk keys"),
        *("token dsql --host=db role", "token elasticache --cache=c --user=u role"),
        *("token ecr role", "console role --print", "console keys --print", "env role --read-only"),
        *("grant role --format=sh", "agent role -- env", "exec role --via=file -- env"),
        *("agent --name=a --sandbox-settings", "container role --agent=a", "allow a --clear"),
        *(f"docker-helper public.ecr.aws --dir={home.path}", "rotate store:ci --now"),
        *("logout mfa", "logout console", "logout sso", "import profile keys --move"),
        *("remove connection:pasted", "remove store:ci", "revoke --all"),
    ]:
        leaks.run(*command.split(), succeeds=None if "whoami" in command else True)
    leaks.run("add", "secret", "okta", input=marked("keyring"))
    leaks.run("unlock", input=marked("passphrase"))
    leaks.run("lock")
    leaks.run("unlock", input=marked("wrong"), succeeds=False)
    leaks.run("serve", succeeds=False)
    browser = Browser(home)
    for flow in ([], ["--device-code"]):
        login = browser.start_login("--sso-session", "corp", *flow)
        leaks.note("the browser", browser.approve().text)
        assert login.process.wait(30) == 0, login.output
        leaks.note("login", login.output + "\n".join(browser.tabs))
    leaks.run("setup", "--yes")
    leaks.run("switch", "--for-shell=sh", "no such words", succeeds=False)
    leaks.run("hook", "bash", "--before-prompt", cwd="/")
    leaks.run("each", "*", "--json", "--", "true", succeeds=None)

    assert leaks.found() == []
    commands = re.findall(r"^  ([a-z-]+)  ", credkeep.run("--help").stdout, re.MULTILINE)
    assert set(commands) - leaks.commands == {"relay"}


@pytest.mark.parametrize("fault", ["refuse", "5xx", "garbage", "reset", "expired"])
def test_no_failure_of_a_service_shows_a_secret(aws, clock, leaks, sources, fault):
    clock.advance(2 * HOUR)
    for service in upstreams(aws):
        service.inject(fault)
    leaks.run("check", "--all", succeeds=False)
    assert 200 not in {leaks.request(endpoint) for endpoint in endpoints(leaks, REMOTE)}
    assert leaks.found() == []


@pytest.mark.parametrize("layer", ["sign-ins and tokens", "roles"])
def test_a_service_that_repeats_the_request_in_its_refusal_shows_no_secret(
    aws, clock, leaks, sources, monkeypatch, layer
):
    def repeat(call):
        headers = ("x-amz-security-token", "x-amz-sso_bearer_token", "authorization")
        fields = ("WebIdentityToken", "TokenCode", "refreshToken", "clientSecret")
        sent = [*map(call.parameters.get, fields), *map(call.headers.get, headers)]
        raise Refusal(400, "ValidationException", f"not accepted: {' '.join(filter(None, sent))}")

    clock.advance(2 * HOUR)
    for service in upstreams(aws):
        if (service in (aws.sts, aws.sso)) == (layer == "roles"):
            monkeypatch.setattr(service, "answer", repeat)
    assert "not accepted" in leaks.run("check", "--all", succeeds=False)
    for id in ("connection:oauth", "connection:chain", "sso", "console"):
        leaks.run("explain", id)
    assert leaks.found() == []


def test_a_slip_in_a_file_does_not_show_the_secret_on_its_line(home, aws, leaks):
    role, secret = aws.iam.add_role("admin"), marked("slip")
    slips = [
        f"aws_secret_access_key {secret}",
        f"aws_secret_access_key = {secret}",
        f"aws_secret_acess_key = {secret}",
        f"aws_secret_access_key =\n{secret}",
        f"aws_secret_access_key = a\n  {secret}",
        f"aws_secret_access_key = '{secret}",
        f"aws_session_token = {secret}\naws_session_token = {secret}",
        f"{secret}==",
        f"{secret} = {secret}",
        f"export AWS_SECRET_ACCESS_KEY={secret}",
        f"[broken aws_secret_access_key = {secret}",
        f"[closed] aws_secret_access_key = {secret}",
        f"credential_process = helper --token '{secret}",
        f"credential_process = absent-helper --token {secret}",
        f"credential_process = TOKEN={secret} helper",
        f"role_arn = {secret}\nsource_profile = keys",
        f"role_arn = {role}\nsource_profile = keys\nduration_seconds = {secret}",
        f"role_arn = {role}\nsource_profile = keys\nexternal_id = {secret} {secret}",
        f"role_arn = {role}\ncredential_source = {secret}",
    ]
    keys = "".join(f"{k} = {v}\n" for k, v in aws.iam.add_user("alice").profile.items())
    home.write_credentials("".join(f"[a{n}]\n{slip}\n" for n, slip in enumerate(slips)))
    home.write_config(
        f"[profile keys]\n{keys}"
        + "".join(f"[profile b{n}]\n{slip}\n" for n, slip in enumerate(slips))
    )
    fields = ["UseIAM", "RoleArn", "OAuthUrl", "OAuthClientSecrt", "session_token", secret]
    slips = [*(f"{field} = {secret}" for field in fields), f"OAuthClientSecret {secret}"]
    slips += [f'"OAuthClientSecret": "{secret}",', f"[connection x OAuthClientSecret = {secret}"]
    oauth = "".join(f"{k} = {v}\n" for k, v in oauth_fields(aws, role).items())
    home.write_settings(
        f"lease = {secret}\n{secret}\n[plugin p]\ncommand = p '{secret}\n"
        + "".join(f"[connection c{n}]\n{oauth}{slip}\n" for n, slip in enumerate(slips))
    )
    assert "user/alice" in leaks.run("check", "--all", succeeds=False)
    for name in ("a0", "a7", "b3"):
        leaks.run("import", "profile", name, succeeds=False)
    assert leaks.found() == []


def test_a_failing_program_does_not_show_its_output_or_arguments(home, leaks):
    document = json.dumps({"Version": 1, "AccessKeyId": "AKIA1", "SecretAccessKey": marked("out")})
    home.write("answer", document)
    bodies = {
        "fails": "cat answer; exit 1",
        "cut": "head -c -2 answer",
        "traced": 'set -x; : "$1"; echo "$(cat answer)"; exit 1',
        "usage": 'echo "unknown option $1" >&2; exit 2',
        "value": 'echo "the token ${1#*=} has expired" >&2; exit 2',
        "expiry": f'sed \'s/}}/, "Expiration": "{marked("time")}"}}/\' answer',
        "version": f"sed 's/1/\"{marked('version')}\"/' answer",
    }
    commands = {
        name: f"{home.write_script(name, body)} --token={marked('argument')}"
        for name, body in bodies.items()
    }
    home.write_config({f"profile {n}": {"credential_process": c} for n, c in commands.items()})
    home.write_settings({f"plugin {n}": {"command": c} for n, c in commands.items()})
    for name in bodies:
        leaks.run("process", name, succeeds=False)
        leaks.run("explain", name)
        leaks.run("process", f"{name}:a", succeeds=False)
    assert leaks.found() == []


@pytest.mark.parametrize("damage", ["cut short", "wrong types"])
def test_a_damaged_sign_in_is_not_quoted(home, leaks, sources, damage):
    for path in home.path.glob(".aws/*/cache/*.json"):
        cached = read_json(path)
        wrong = cached | {"expiresAt": cached["refreshToken"], "accessToken": marked("token")}
        home.write(path, json.dumps(wrong) if damage == "wrong types" else json.dumps(cached)[:-2])
    for id in ("sso", "console"):
        leaks.run("process", id, succeeds=None)
    assert leaks.found() == []


def test_passwords_in_urls_are_not_shown(home, aws, leaks):
    role = {"role_arn": aws.iam.add_role("admin"), "source_profile": "keys"}
    home.write_credentials({"keys": aws.iam.add_user("alice").profile, "role": role})
    login = f"http://user:{marked('password')}@"
    home.env["HTTP_PROXY"] = aws.proxy.url.replace("http://", login)
    home.env["AWS_ENDPOINT_URL_STS"] = aws.sts.url.replace("http://", login)
    aws.proxy.inject("reset")
    for command in ("process", "explain", "check"):
        leaks.run(command, "role", succeeds=None)
    leaks.run("doctor", env={"AWS_ENDPOINT_URL_STS": aws.sts.url}, succeeds=None)
    assert leaks.found() == []


def test_a_token_that_is_refused_or_misplaced_is_not_recorded(home, aws, credkeep, leaks):
    home.write_credentials({"keys": aws.iam.add_user("alice").profile})
    good = credkeep.endpoint("keys")
    assert leaks.request(Endpoint(good.url, marked("token"))) == 401
    assert leaks.request(Endpoint(f"{good.url}?token={good.token}", marked("token"))) == 401
    assert Endpoint(good.url + good.token, good.token).get().status == 404
    assert leaks.request(good) == 200
    leaks.run("revoke", "--all")
    eventually(lambda: leaks.request(good) == 401)
    assert leaks.found() == []


@pytest.mark.parametrize("key", ["credential_process", "mfa_process", "web_identity_token_process"])
def test_a_failing_helper_gives_away_no_variable_of_its_caller(key, credkeep, home, aws):
    body = """
        set -x
        sent=$(printf %s "me:$VAULT_TOKEN" | base64)
        echo "vault refused $VAULT_TOKEN" >&2
        exit 1
    """
    alice, env = aws.iam.add_user("alice"), {"VAULT_TOKEN": "hvs.CAESIJ-hunter2"}
    others = {
        "mfa_process": alice.profile | {"mfa_serial": aws.iam.add_mfa_device(alice).serial},
        "web_identity_token_process": {"role_arn": aws.iam.add_role("web")},
    }
    profile = others.get(key, {}) | {key: home.write_script("helper", body)}
    home.write_config({"profile vault": profile})
    grant = credkeep.json("grant", "vault", "--json", env=env)

    reply = Endpoint(grant["urls"]["profile:vault"], grant["token"]).get().text

    assert "vault refused $VAULT_TOKEN" in credkeep.run("status", env=env).stdout
    log = eventually(lambda: "exit status: 1" in credkeep.log() and credkeep.log())
    assert "credkeep login profile:vault" in reply and "vault refused" not in reply + log
    encoded = base64.b64encode(f"me:{env['VAULT_TOKEN']}".encode()).decode()
    assert not any(secret in reply + log for secret in ("hunter2", encoded))
