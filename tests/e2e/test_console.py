"""`console`: from the command to a page of the fake federation service."""

import os
import shutil
from dataclasses import replace

import pytest

from harness.endpoint import request
from harness.namespaces import OTHER_UID, require_namespaces
from harness.needs import require_programs
from harness.paths import BINARY
from harness.profiles import KeyProgram, role
from harness.sign_in import SESSION, finish, sso_profile
from harness.two_roles import write_two_roles
from harness.waiting import eventually

HOME = "https://eu-west-1.console.aws.amazon.com/{}/home?region=eu-west-1"


@pytest.fixture(autouse=True)
def alice(network, home, aws):
    return write_two_roles(home, aws)


@pytest.fixture
def visit(credkeep, aws):
    """Follows the printed link, and gives the call that signed in."""

    def visit(*arguments):
        response = request(credkeep.run("console", *arguments, "--print").stdout.strip())
        assert response.status == 200, response.text
        return aws.signin.calls("login")[-1]

    return visit


@pytest.fixture
def browser(home):
    """Starts `console`, and gives it with the arguments that its browser got."""
    script = home.write_script("browser", 'printf "%s\\n" "$@" >"$0.new"; mv "$0.new" "$0.got"')
    home.write_settings({"settings": {"console_browser": f"{script} -P={{id}} {{url}}"}})

    def start(*arguments):
        got = script.with_suffix(".got")
        got.unlink(missing_ok=True)
        command = home.start([BINARY, "console", *arguments])
        eventually(lambda: command.check_running() or got.exists())
        return command, got.read_text().split()

    return start


@pytest.mark.slow
def test_chromium_arrives_signed_in_with_a_profile_for_the_id(credkeep, home, aws):
    require_programs("chromium")
    flags = "--headless --disable-gpu --no-first-run --disable-background-networking --dump-dom"
    flags += " --no-sandbox" if os.geteuid() == 0 else ""
    run = f'echo "$@" >{home.path}/arguments; {shutil.which("chromium")} {flags} "$@"'
    script = home.write_script("browser", f"{run} >{home.path}/new; mv {home.path}/new $0.page")
    line = f"{script} --user-data-dir={home.path}/profiles/{{id}} {{url}}"
    home.write_settings({"settings": {"console_browser": line}})

    result = credkeep.run("console", "dev", "s3", timeout=90)

    eventually(script.with_suffix(".page").exists, 60)
    page = script.with_suffix(".page").read_text()
    assert f"assumed-role/dev/credkeep-dev at {HOME.format('s3')}" in page
    assert (home.path / "profiles/dev/Default").is_dir()
    [token] = aws.signin.federation.tokens
    elsewhere = [(home.path / "arguments").read_text(), result.stdout, result.stderr]
    assert token not in "".join([*elsewhere, credkeep.log(), credkeep.run("audit").stdout])
    assert "referer" not in aws.signin.calls("login")[0].headers


def test_the_loopback_link_works_once_and_only_whole(browser, aws):
    command, (profile, url) = browser("dev")
    assert profile == "-P=dev"
    assert request(url[:-1]).status == request(url, method="HEAD").status == 404
    response = request(url)
    assert response.status == 302 and response.headers["Location"].startswith(aws.signin.url)
    assert finish(command) == 0
    with pytest.raises(ConnectionRefusedError):
        request(url)


def test_another_user_cannot_take_the_link(browser, home):
    require_namespaces()
    _, (_, url) = browser("dev")
    other = ["setpriv", f"--reuid={OTHER_UID}", f"--regid={OTHER_UID}", "--clear-groups"]
    assert "does not run as you" in home.run(*other, "curl", "-qsi", url, cwd="/").stdout
    assert request(url).status == 302


def test_an_awkward_id_is_one_safe_word(browser, home, aws, clock):
    home.write_config({'profile "../a b&{url}"': role(aws, "dev")})
    command, (profile, _) = browser("../a b&{url}")
    assert profile == "-P=profile..._2Fa_20b_26_7Burl_7D"
    clock.advance(121)
    assert finish(command) == 1 and "no browser came" in command.output


def test_the_place_is_a_service_or_a_url_with_or_without_an_id(visit, credkeep, home, aws):
    url = "https://us-east-1.console.aws.amazon.com/s3/buckets/a?b=c&d=%20#e"
    credkeep.run("use", "prod")
    for arguments, who, page in [
        ([], "prod", HOME.format("console")),
        (["dev", "x-ray"], "dev", HOME.format("x-ray")),
        (["s3"], "prod", HOME.format("s3")),
        ([url], "prod", url),
        (
            ["dev", "--region=us-west-2"],
            "dev",
            HOME.format("console").replace("eu-west-1", "us-west-2"),
        ),
    ]:
        call = visit(*arguments)
        assert (call.caller.name, call.parameters["Destination"]) == (who, page)
    home.write_config({"profile billing": role(aws, "billing")})
    assert visit("billing").caller.name == "billing"


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["prdo"], "does not exist"),
        (
            ["dev", "https://console.aws.amazon.com.example.com/"],
            "no page of this profile's console",
        ),
        (["dev", "https://myconsole.aws.amazon.com/"], "no page of this profile's console"),
        (["dev", "https://console.amazonaws.cn/"], "no page of this profile's console"),
        (["dev", "http://console.aws.amazon.com/"], "no page of this profile's console"),
        (["dev", "s3/../x?y"], "no page of this profile's console"),
    ],
)
def test_a_slip_opens_nothing(arguments, error, credkeep, aws):
    credkeep.run("use", "dev")
    assert error in credkeep.fails("console", *arguments, "--print")
    assert aws.signin.calls() == []


def test_every_kind_of_id_signs_in(visit, home, aws, alice):
    device = aws.iam.add_mfa_device(alice)
    aws.portal.assign("Admin")
    aws.portal.write_cache(home.path, "corp")
    profiles = {
        "profile portal": sso_profile("Admin"),
        "profile helped": KeyProgram(home, alice).profile,
        "profile mfa": {"mfa_serial": device.serial, **alice.profile},
    }
    home.write_config(SESSION | profiles)
    assert visit("portal").caller.name == "Admin"
    for arguments in ["base"], ["helped"], ["mfa", "--mfa-code", device.next_code()]:
        caller = visit(*arguments).caller
        assert caller.arn.endswith(":federated-user/alice") and '"Action":"*"' in caller.policies[0]
    assert visit("mfa", "--read-only").caller.policies[0].endswith("ReadOnlyAccess")


def test_mfa_is_not_skipped(credkeep, home, aws, alice):
    serial = aws.iam.add_mfa_device(alice).serial
    home.write_config({"profile base": {"mfa_serial": serial}})
    assert "needs an MFA code" in credkeep.fails("console", "base", "--print")
    assert aws.sts.calls() == []


def test_a_session_is_read_only_and_starts_with_fresh_credentials(visit, aws, clock):
    assert visit("dev", "--read-only").caller.policies[0].endswith("ReadOnlyAccess")
    first = visit("dev").access_key_id
    assert visit("dev").access_key_id == first
    clock.advance(30 * 60)
    assert visit("dev").access_key_id != first


def test_a_users_session_gets_a_clear_error(credkeep, home, aws, alice):
    session = aws.keys.issue(replace(alice.identity, kind="session"), 3600)
    home.write_credentials({"saved": session.profile})
    assert "does not federate" in credkeep.fails("console", "saved", "--print")


@pytest.mark.parametrize(
    ("region", "fips", "host"),
    [
        ("eu-west-1", "false", "eu-west-1.signin.aws.amazon.com"),
        ("cn-north-1", "false", "cn-north-1.signin.amazonaws.cn"),
        ("us-gov-west-1", "true", "signin-fips.amazonaws-us-gov.com"),
    ],
)
def test_each_partition_has_its_own_sign_in_host(region, fips, host, credkeep, aws):
    """The proxy refuses whatever is not for loopback."""
    env = {"AWS_ENDPOINT_URL_SIGNIN": None, "HTTPS_PROXY": aws.proxy.url}
    env["AWS_USE_FIPS_ENDPOINT"] = fips
    error = credkeep.fails("console", "base", "--print", "--region", region, env=env)
    assert {call.parameters["host"].partition(":")[0] for call in aws.proxy.calls()} == {host}
    assert "sessionKey" not in error + credkeep.log()


def test_without_a_browser_the_error_says_what_to_do(credkeep):
    assert "--print" in credkeep.fails("console", "dev", env={"SSH_TTY": "/dev/pts/1"})
    assert "cannot be started" in credkeep.fails("console", "dev", env={"BROWSER": "absent"})
