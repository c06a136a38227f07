"""A refusal that passes is got over with no command run, and one that lasts costs little."""

import pexpect
import pytest

from fakes.keys import ACCOUNT
from harness.profiles import assumed, cached, role
from harness.sign_in import SESSION, sign_in_status, sso_profile
from harness.times import HOUR, MINUTE
from harness.waiting import eventually

LOGIN = f"arn:aws:iam::{ACCOUNT}:user/carol"
# For each id: the service that refuses, the call, and with what.
REFUSALS = [
    ("dev", "sts", "AssumeRole", "AccessDenied"),
    ("dev", "sts", "AssumeRole", "InvalidClientTokenId"),
    ("web", "sts", "AssumeRoleWithWebIdentity", "InvalidIdentityToken"),
    ("portal", "sso", "GetRoleCredentials", "ForbiddenException"),
    ("portal", "oidc", "CreateToken", "AccessDeniedException"),
    ("console", "signin", "CreateOAuth2Token", "AccessDeniedException"),
    ("console", "signin", "CreateOAuth2Token", "ValidationException"),
]


@pytest.fixture(autouse=True)
def alice(home, aws):
    alice = aws.iam.add_user("alice")
    aws.portal.assign("Dev")
    aws.portal.write_cache(home.path, "corp")
    aws.signin.write_cache(home.path, LOGIN)
    home.write_credentials({"base": alice.profile})
    web = role(aws, "web", None, web_identity_token_file=home.write("token", "a-token"))
    profiles = {
        "dev": role(aws, "dev"),
        "web": web,
        "portal": sso_profile("Dev"),
        "console": {"login_session": LOGIN},
    }
    home.write_config(SESSION | {f"profile {name}": it for name, it in profiles.items()})
    return alice


def ask_each_second(endpoint, clock, seconds):
    for _ in range(seconds):
        clock.advance(1)
        yield [endpoint.get().status for _ in range(3)][-1]


@pytest.mark.parametrize(("id", "service", "action", "code"), REFUSALS)
def test_a_refusal_costs_one_call_in_five_seconds_and_passes(
    credkeep, aws, clock, id, service, action, code
):
    endpoint = credkeep.endpoint(id)
    fault = getattr(aws, service).inject("refuse", action, code=code)
    clock.advance(HOUR + MINUTE)
    assert code in endpoint.get().text

    before, began = fault.hits, clock.now()
    assert set(ask_each_second(endpoint, clock, 30)) == {400}
    assert 3 <= fault.hits - before <= (clock.now() - began) / 5 + 1
    assert not any(it["login_due"] for it in credkeep.status()["sign_ins"])

    fault.clear()
    assert 200 in ask_each_second(endpoint, clock, 10)


def test_a_refused_renewal_is_made_up_for_in_the_background(credkeep, aws, clock):
    endpoint = credkeep.endpoint("dev")
    first, _ = endpoint.key_id(), aws.sts.inject("refuse", times=1)
    clock.advance(41 * MINUTE)
    eventually(lambda: cached(credkeep)["profile:dev"]["problem"])
    clock.advance(15)
    eventually(lambda: len(assumed(aws)) == 3)
    eventually(lambda: endpoint.key_id() != first)


def test_a_rotated_key_that_takes_a_while_to_work(credkeep, home, aws, clock):
    endpoint, new = credkeep.endpoint("dev"), aws.iam.add_user("rotated")
    aws.iam.deactivate(new)
    home.write_credentials({"base": new.profile})
    assert "InvalidClientTokenId" in credkeep.fails("process", "dev")
    aws.keys.deactivated.clear()
    clock.advance(5)
    assert aws.whose(credkeep.json("process", "dev")["AccessKeyId"]) == ["rotated", "dev"]
    assert endpoint.get().status == 200


@pytest.mark.parametrize(
    ("reason", "ends"),
    [
        ("TOKEN_EXPIRED", True),
        ("USER_CREDENTIALS_CHANGED", True),
        ("INSUFFICIENT_PERMISSIONS", False),
    ],
)
def test_only_the_services_word_ends_a_console_sign_in(credkeep, aws, clock, reason, ends):
    aws.signin.end_sessions(reason)
    clock.advance(HOUR)
    credkeep.fails("process", "console")
    assert sign_in_status(credkeep, "login")["login_due"] is ends


@pytest.fixture
def strict(credkeep, home, aws, clock, alice):
    """A role that wants MFA of the last ten minutes, and a session that is older."""
    device, arn = aws.iam.add_mfa_device(alice), aws.iam.add_role("strict", mfa_required=True)
    aws.iam.roles[arn].longest_mfa_age = 10 * MINUTE
    mfa = {"source_profile": "base", "mfa_serial": device.serial}
    home.write_config(
        {"profile strict": {"role_arn": arn} | mfa, "profile lax": role(aws, "lax", **mfa)}
    )
    credkeep.run("login", "lax", "--mfa-code", device.next_code())
    clock.advance(20 * MINUTE)
    return device


def test_a_new_code_starts_a_new_session_and_the_error_suggests_it(credkeep, aws, strict):
    assert "credkeep login profile:strict --mfa-code" in credkeep.fails("env", "strict")
    assert "bad device or code" in credkeep.fails("login", "strict", "--mfa-code", "999999")
    assert not sign_in_status(credkeep, "mfa")["login_due"], "the old session still stands"

    credkeep.run("login", "strict", "--mfa-code", strict.next_code())

    assert aws.whose(credkeep.fetch("strict")["AccessKeyId"]) == ["alice", "mfa-session", "strict"]
    codes = [call.parameters["TokenCode"] for call in aws.sts.calls("GetSessionToken")]
    assert len(codes) == len(set(codes)) == 3


def test_login_on_a_terminal_asks_for_that_code(credkeep, strict):
    terminal = credkeep.on_terminal("login", "strict")
    terminal.expect_exact("MFA code for")
    terminal.sendline(strict.next_code())
    terminal.expect_exact("is ready")


@pytest.mark.parametrize("duration", [3600, 7200], ids=["GetSessionToken", "AssumeRole"])
def test_a_code_gets_through_with_a_skewed_clock(credkeep, home, aws, alice, duration):
    device = aws.iam.add_mfa_device(alice)
    admin = {"role_arn": aws.iam.add_role("admin", max_duration=7200), "source_profile": "base"}
    home.write_config(
        {"profile admin": admin | {"mfa_serial": device.serial, "duration_seconds": duration}}
    )
    aws.sts.skew = 10 * MINUTE
    credkeep.run("login", "admin", "--mfa-code", device.next_code())
    assert [call.error for call in aws.sts.calls() if call.error] == ["SignatureDoesNotMatch"]


def test_import_outlasts_throttling_and_shows_its_progress(credkeep, aws):
    for number in range(200):
        aws.portal.assign("Reader", account=f"{number:012}")
    aws.sso.page_size = 50
    fault = aws.sso.inject("throttle", "ListAccountRoles")
    terminal = credkeep.on_terminal("import", "sso", "corp")
    # More than one round of the SDK's own tries.
    eventually(lambda: fault.hits > 30, 30)
    fault.clear()
    terminal.expect(r"\d+/201 accounts")
    terminal.expect(pexpect.EOF, timeout=60)
    assert terminal.before.count("sso_role_name") == 201
