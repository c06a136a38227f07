"""`import sso`: a profile for each account and role that a sign-in has."""

import configparser
import stat

import pytest

from fakes.portal import START_URL
from harness.sign_in import SESSION, Browser, exit_code, sso_profile
from harness.times import HOUR

SESSION_TEXT = f"[sso-session corp]\nsso_start_url = {START_URL}\nsso_region = us-east-1\n"
ACCOUNTS = [f"{number:012}" for number in range(1, 6)]


@pytest.fixture(autouse=True)
def cache(home, aws):
    home.write_config(SESSION)
    return aws.portal.write_cache(home.path, "corp")


def assignments(text):
    """The account and role of each profile, read by the parser that the AWS CLI uses."""
    parser = configparser.RawConfigParser()
    parser.read_string(text)
    profiles = [parser[name] for name in parser.sections() if name.startswith("profile ")]
    return sorted((it["sso_account_id"], it["sso_role_name"]) for it in profiles)


def served(credkeep, aws):
    ids = [row["id"] for row in credkeep.json("list", "--json")]
    identities = [aws.identity(credkeep.json("process", id)["AccessKeyId"]) for id in ids]
    return sorted((identity.account, identity.name) for identity in identities)


def test_every_page_of_accounts_and_roles_is_printed(credkeep, aws, home):
    roles = ["A", "B", "C", "D", "E"]
    for account in ACCOUNTS:
        aws.portal.assign(*roles, account=account)
    before = home.config.read_bytes()
    printed = credkeep.run("import", "sso", "corp").stdout
    assert assignments(printed) == [(account, role) for account in ACCOUNTS for role in roles]
    assert len(aws.sso.calls("ListAccounts")) == 3
    assert home.config.read_bytes() == before


def test_written_profiles_work_at_once_whatever_the_accounts_are_called(credkeep, aws):
    names = ["Prod", "Prod", "R&D / Lab #1", "日本", "x]\n[default"]
    for account, name in zip(ACCOUNTS, names, strict=True):
        aws.portal.assign("Admin", account=account, name=name)
    credkeep.serve()
    credkeep.run("import", "sso", "corp", "--write", "--region", "eu-west-1")
    assert served(credkeep, aws) == [(account, "Admin") for account in ACCOUNTS]
    assert {row["region"] for row in credkeep.json("list", "--json")} == {"eu-west-1"}


def test_only_new_roles_are_written(credkeep, aws, home):
    account = ACCOUNTS[0]
    aws.portal.assign("Dev", "Ops", account=account)
    home.write_config(SESSION | {"profile mine": sso_profile("Dev", account)})
    credkeep.run("import", "sso", "corp", "--write")
    once = home.config.read_text()
    assert assignments(once) == [(account, "Dev"), (account, "Ops")]
    assert credkeep.run("import", "sso", "corp", "--write").stdout == ""
    assert home.config.read_text() == once


def test_a_name_in_use_in_either_file_is_not_taken(credkeep, aws, home):
    aws.portal.assign("Dev", "Ops", account=ACCOUNTS[0], name="prod")
    ann, bob = aws.iam.add_user("ann"), aws.iam.add_user("bob")
    home.write_config(SESSION | {"profile prod-Dev": ann.profile})
    home.write_credentials({"prod-Ops": bob.profile})
    credkeep.run("import", "sso", "corp", "--write")
    assert [name for _, name in served(credkeep, aws)] == ["Dev", "Ops", "ann", "bob"]


@pytest.mark.parametrize(
    "before",
    [
        f"# mine  \n\n\n{SESSION_TEXT}\t; no final newline".encode(),
        SESSION_TEXT.rstrip().encode(),
        SESSION_TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        f"# caf\xe9\n{SESSION_TEXT}".encode("latin-1"),
        SESSION_TEXT.encode("utf-16"),
    ],
    ids=["comments", "no-newline", "crlf-bom", "latin-1", "utf-16"],
)
def test_every_existing_byte_stays(credkeep, aws, home, before):
    aws.portal.assign("Dev", account=ACCOUNTS[0])
    home.write_config(before)
    credkeep.run("import", "sso", "corp", "--write")
    assert home.config.read_bytes().startswith(before)
    assert served(credkeep, aws) == [(ACCOUNTS[0], "Dev")]


def test_the_file_is_replaced_whole_through_a_symlink_and_keeps_its_mode(credkeep, aws, home):
    aws.portal.assign("Dev", account=ACCOUNTS[0])
    target = home.write("dotfiles/aws", SESSION_TEXT)
    target.chmod(0o640)
    home.config.unlink()
    home.config.symlink_to("../dotfiles/aws")
    with target.open() as old_file:
        credkeep.run("import", "sso", "corp", "--write")
        assert old_file.read() == SESSION_TEXT
    assert home.config.is_symlink()
    assert assignments(target.read_text()) == [(ACCOUNTS[0], "Dev")]
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    assert list(target.parent.iterdir()) == [target]


def test_a_listing_that_fails_midway_writes_nothing(credkeep, aws, home):
    for account in ACCOUNTS:
        aws.portal.assign("Dev", account=account)
    aws.sso.inject("refuse", "ListAccountRoles", account_id=ACCOUNTS[3])
    before = home.config.read_bytes()
    assert "ListAccountRoles" in credkeep.fails("import", "sso", "corp", "--write")
    assert home.config.read_bytes() == before


def test_an_expired_access_token_is_refreshed(credkeep, aws, clock):
    aws.portal.assign("Dev", account=ACCOUNTS[0])
    clock.advance(2 * HOUR)
    assert assignments(credkeep.run("import", "sso", "corp").stdout) == [(ACCOUNTS[0], "Dev")]


def test_a_sign_in_with_no_roles_says_so(credkeep):
    result = credkeep.run("import", "sso", "corp", check=False)
    assert result.stdout == "" and "no " in result.stderr


def test_an_unknown_session_is_named_with_the_nearest(credkeep):
    error = credkeep.fails("import", "sso", "crop")
    assert '"crop"' in error and '"corp"' in error


def test_without_a_sign_in_it_names_a_login_that_needs_no_profile(credkeep, aws, home, cache):
    aws.portal.assign("Dev", account=ACCOUNTS[0])
    cache.unlink()
    assert "credkeep login --sso-session corp" in credkeep.fails("import", "sso", "corp")
    Browser(home).log_in("--sso-session", "corp")
    assert assignments(credkeep.run("import", "sso", "corp").stdout) == [(ACCOUNTS[0], "Dev")]


def test_on_a_terminal_it_offers_the_login(credkeep, aws, home, cache):
    aws.portal.assign("Dev", account=ACCOUNTS[0])
    cache.unlink()
    browser = Browser(home)
    terminal = credkeep.on_terminal("import", "sso", "corp", "--write")
    terminal.expect_exact("[Y/n]")
    terminal.sendline("y")
    browser.approve()
    assert exit_code(terminal) == 0
    assert assignments(home.config.read_text()) == [(ACCOUNTS[0], "Dev")]
