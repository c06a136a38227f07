"""`import sso --sync`."""

import pytest

from fakes.portal import START_URL
from harness.sign_in import exit_code

SESSION = f"# mine\n[sso-session corp]\nsso_start_url = {START_URL}\nsso_region = us-east-1\n"
SHOP, LAB = "000000000001", "000000000002"
SYNC = ["import", "sso", "corp", "--sync"]


@pytest.fixture(autouse=True)
def portal(home, aws):
    home.write_config(SESSION)
    aws.portal.write_cache(home.path, "corp")
    aws.portal.assign("Admin", "Reader", account=SHOP, name="Shop")
    aws.portal.assign("Admin", account=LAB, name="Lab")
    return aws.portal


def names(credkeep):
    return [row["id"].removeprefix("profile:") for row in credkeep.json("list", "--json")]


def sync(credkeep, *more):
    return credkeep.run(*SYNC, "--write", *more)


def edit(home, old, new):
    assert old in home.config.read_text()
    home.write_config(home.config.read_text().replace(old, new, 1).encode())


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_it_adds_new_roles_and_removes_gone_ones(encoding, newline, credkeep, home, portal):
    home.write_config(SESSION.replace("\n", newline).encode(encoding))
    sync(credkeep)
    first = home.config.read_bytes()
    assert names(credkeep) == ["Lab-Admin", "Shop-Admin", "Shop-Reader"]
    assert "nothing to change" in sync(credkeep).stderr

    portal.assign("Billing", account=SHOP)
    sync(credkeep)
    assert credkeep.json("check", "Shop-Billing", "--json")["account"] == SHOP
    portal.roles[SHOP].remove("Billing")
    sync(credkeep)
    assert home.config.read_bytes() == first

    del portal.roles[LAB], portal.account_names[LAB]
    sync(credkeep)
    assert names(credkeep) == ["Shop-Admin", "Shop-Reader"]


def test_it_shows_the_change_first(credkeep, home, portal):
    sync(credkeep)
    portal.roles[LAB] = ["Tester"]
    before = home.config.read_bytes()
    shown = credkeep.run(*SYNC).stdout.splitlines()
    assert {"- [profile Lab-Admin]", "+ [profile Lab-Tester]"} <= set(shown)
    for answer in "n", "y":
        assert home.config.read_bytes() == before
        terminal = credkeep.on_terminal(*SYNC)
        terminal.expect(r"(?s)Lab-Tester.*add 1 and remove 1")
        terminal.sendline(answer)
        assert exit_code(terminal) == 0
    assert "Lab-Tester" in names(credkeep)


def test_a_profile_that_a_folder_uses_stays(credkeep, portal):
    sync(credkeep)
    credkeep.run("use", "Lab-Admin")
    portal.roles[LAB] = []
    sync(credkeep)
    assert "Lab-Admin" in names(credkeep)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("sso_role_name = Admin\n", "sso_role_name = Admin\noutput = json\n"),
        ("sso_role_name = Admin\n", "sso_role_name = Admin\noutput\n"),
        ("sso_role_name = Admin\n", "# why\nsso_role_name = Admin\n"),
        ("[profile Lab-Admin]", "[profile lab]"),
        ("# mine\n", "[profile Lab-Admin]\nregion = eu-west-1\n"),
        ("# mine\n", "[profile on]\nsource_profile = Lab-Admin\n"),
        ("sso_role_name = Admin\n", "sso_role_name = Admin\n# why\n"),
        ("# mine\n", "[profile on]\ncredential_process = credkeep process profile:Lab-Admin\n"),
        ("# kept by credkeep", "# mine"),
    ],
)
def test_a_profile_that_the_user_edited_or_uses_stays(old, new, credkeep, home, portal):
    sync(credkeep)
    edit(home, old, new)
    before = home.config.read_bytes()
    sync(credkeep)
    portal.roles[LAB] = []
    sync(credkeep)
    assert home.config.read_bytes() == before


def test_profiles_of_write_or_of_another_session_stay(credkeep, home, portal):
    home.write_config(SESSION + SESSION.replace("corp", "other"))
    portal.write_cache(home.path, "other")
    credkeep.run("import", "sso", "other", "--sync", "--write", "--name={session}/{account_id}")
    credkeep.run("import", "sso", "corp", "--write")
    assert f"other/{LAB}" in names(credkeep)
    before, portal.roles[LAB] = home.config.read_bytes(), []
    sync(credkeep)
    assert home.config.read_bytes() == before


@pytest.mark.parametrize("answer", ["empty", "an account left out", "an error", "unsure"])
def test_an_empty_or_partial_answer_removes_nothing(answer, credkeep, home, aws, portal):
    sync(credkeep)
    before = home.config.read_bytes()
    del portal.account_names[LAB]
    if answer == "empty":
        portal.account_names.clear()
        portal.roles.clear()
    elif answer != "an account left out":
        del portal.roles[LAB]
        aws.sso.inject("5xx", "ListAccountRoles" if answer == "an error" else "GetRoleCredentials")
    result = credkeep.run(*SYNC, "--write", check=False)
    assert result.returncode == (answer in ("an error", "unsure"))
    assert home.config.read_bytes() == before


def test_a_template_names_new_profiles_and_never_the_default(credkeep, portal):
    portal.assign("default", account=LAB)
    sync(credkeep, "--name", "{role_name}")
    assert names(credkeep) == ["Admin", f"Admin-{SHOP}", "Reader", f"default-{LAB}"]
    for bad in "{account}", "fixed", "{role_name}]\n[default":
        assert "write some of {account_name}" in credkeep.fails(*SYNC, "--name", bad)
