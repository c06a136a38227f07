"""`use`: where a selection is kept, who sees it, and which id a bare command means."""

import pytest

from harness.sign_in import exit_code
from harness.workspaces import make_folder, make_repository, user_profiles


@pytest.fixture(autouse=True)
def profiles(home, aws):
    profiles = user_profiles(aws, "ann", "bob", "cat")
    profiles |= {"default": aws.iam.add_user("default").profile}
    profiles |= {"profile broken": {"role_arn": aws.iam.add_role("broken")}}
    home.write_config(profiles)
    return profiles


@pytest.fixture
def shop(home):
    return make_repository(home, "shop")


def chosen(credkeep, folder, **options):
    return credkeep.json("check", "--json", cwd=folder, **options)["id"].removeprefix("profile:")


def test_a_selection_goes_to_the_git_root(credkeep, home, shop):
    said = credkeep.run("use", "ann", cwd=make_folder(home, "shop/src/deep")).stdout
    assert "~/shop now uses profile:ann" in said and "user/ann" in said
    assert chosen(credkeep, shop) == chosen(credkeep, make_folder(home, "shop/docs")) == "ann"
    assert chosen(credkeep, make_folder(home, "shop-two")) == "default"
    assert sorted(path.name for path in shop.iterdir()) == [".git", "docs", "src"]


def test_a_linked_worktree_is_a_root_of_its_own(credkeep, home, shop):
    home.write("shop/tree/.git", "gitdir: ../.git/worktrees/tree\n")
    credkeep.run("use", "ann", cwd=make_folder(home, "shop/tree/src"))
    assert [chosen(credkeep, folder) for folder in (shop / "tree", shop)] == ["ann", "default"]


def test_the_nearest_enclosing_selection_wins_until_it_is_cleared(credkeep, home):
    deep = make_folder(home, "outer/in ner é/deep")
    inner, outer = deep.parents[:2]
    credkeep.run("use", "ann", cwd=outer)
    credkeep.run("use", "bob", cwd=inner)
    assert [chosen(credkeep, folder) for folder in (outer, inner, deep)] == ["ann", "bob", "bob"]
    credkeep.run("use", "--clear", cwd=deep)
    assert chosen(credkeep, deep) == "ann"
    credkeep.run("use", "--clear", cwd=outer)
    assert chosen(credkeep, deep) == "default"
    assert "no selection" in credkeep.run("use", "--clear", cwd=outer).stderr


def test_a_repository_changes_no_selection_above_it(credkeep, home, shop):
    credkeep.run("use", "ann", "--region", "eu-west-1")
    assert "use --clear" in credkeep.fails("use", "--clear", cwd=shop)
    credkeep.run("use", "--region", "eu-west-2", cwd=shop)
    standings = [credkeep.json("check", "--json", cwd=folder) for folder in (home.path, shop)]
    assert [(it["id"], it["region"]) for it in standings] == [
        ("profile:ann", "eu-west-1"),
        ("profile:ann", "eu-west-2"),
    ]


def test_a_folder_reached_through_a_symlink_is_the_same_workspace(credkeep, home, shop):
    link = home.path / "link"
    link.symlink_to(shop)
    credkeep.run("use", "ann", cwd=link, env={"PWD": link})
    assert chosen(credkeep, shop) == "ann"


def test_a_selection_outlasts_a_crash(credkeep, shop):
    credkeep.run("use", "bob", "--region", "ap-south-1", cwd=shop)
    credkeep.kill()
    assert "ap-south-1, from the workspace" in credkeep.run("explain", cwd=shop).stdout
    standing = credkeep.json("check", "--json", cwd=shop)
    assert (standing["id"], standing["region"]) == ("profile:bob", "ap-south-1")


def test_no_file_in_a_project_selects_an_identity(credkeep, home, shop):
    credkeep.run("use", "ann", cwd=shop)
    (state,) = home.credkeep_home.rglob("workspaces.json")
    clone = make_repository(home, "clone")
    planted = state.read_text().replace(str(shop), str(clone))
    for name in ("workspaces.json", ".credkeep/workspaces.json", "credkeep/state/workspaces.json"):
        home.write(clone / name, planted)
    for name in (".credkeeprc", ".env", ".envrc", ".aws/config"):
        home.write(clone / name, "AWS_PROFILE=ann\n")
    credkeep.run("stop")
    assert chosen(credkeep, clone) == "default"


def test_a_selection_that_fails_is_kept_and_an_unknown_id_is_not(credkeep, shop):
    assert "invalid" in credkeep.run("use", "broken", cwd=shop, check=False).stdout
    assert "profile:bob" in credkeep.fails("use", "bbo", cwd=shop)
    assert chosen(credkeep, shop, check=False) == "broken"


def test_a_bare_command_takes_the_first_that_names_an_id_and_says_which_won(credkeep, aws, shop):
    def meant(env):
        result = credkeep.run("exec", "--", "printenv", "CREDKEEP_ID", cwd=shop, env=env)
        return result.stdout.strip().removeprefix("profile:"), result.stderr

    assert meant({}) == ("default", "")
    shell = credkeep.variables("cat")
    assert meant(shell) == ("cat", "")
    credkeep.run("use", "bob", cwd=shop)
    name, said = meant(shell)
    assert name == "bob" and "selection wins over this shell's profile (profile:cat)" in said
    name, said = meant(shell | {"AWS_PROFILE": "ann"})
    assert name == "ann" and "AWS_PROFILE wins" in said
    assert "profile:bob" in said and "profile:cat" in said
    assert meant({"AWS_PROFILE": "bob"}) == meant({"AWS_PROFILE": ""}) == ("bob", "")


@pytest.mark.parametrize("command", ["env", "check", "explain", "login", "logout"])
def test_each_command_without_an_id_takes_the_selection(credkeep, shop, command):
    credkeep.run("use", "bob", cwd=shop)
    assert "profile:bob" in credkeep.run(command, cwd=shop).stdout
    given = credkeep.run(command, "cat", cwd=shop, env={"AWS_PROFILE": "ann"})
    assert "profile:cat" in given.stdout and "wins" not in given.stderr


def test_use_warns_that_aws_profile_would_hide_it(credkeep, shop):
    result = credkeep.run("use", "bob", cwd=shop, env={"AWS_PROFILE": "ann"})
    assert "user/bob" in result.stdout and "AWS_PROFILE" in result.stderr


def test_a_region_alone_with_nothing_to_select_names_the_next_step(credkeep, aws, home, shop):
    home.write_config(user_profiles(aws, "ann"))
    assert "credkeep use" in credkeep.fails("use", "--region", "eu-west-1", cwd=shop)
    assert credkeep.status()["workspaces"] == []


def test_the_picker_matches_loosely_and_shows_only_valid_ids(credkeep, home):
    picker = credkeep.on_terminal("use")
    picker.expect("default")
    assert "ann" in picker.before and "broken" not in picker.before
    picker.send("ct\r")
    picker.expect("now uses profile:cat")
    assert exit_code(picker) == 0
    assert chosen(credkeep, home.path) == "cat"


@pytest.mark.parametrize("typed", ["prod", "pro", "pd"])
def test_the_picker_matches_names_and_not_their_kind(typed, credkeep, home, aws):
    home.write_config(user_profiles(aws, "default", "dev", "prod"))
    picker = credkeep.on_terminal("use")
    picker.expect("prod")
    picker.send(f"{typed}\r")
    picker.expect("now uses profile:prod")


def test_the_picker_puts_recent_ids_first(credkeep, home, shop):
    for name in ("bob", "cat"):
        credkeep.run("use", name, cwd=shop)
    picker = credkeep.on_terminal("use")
    for name in ("cat", "bob", "ann", "default"):
        picker.expect(name)
    picker.send("\x1b[B\r")
    assert exit_code(picker) == 0
    assert chosen(credkeep, home.path) == "bob"


@pytest.mark.parametrize("key", ["\x1b", "\x03"], ids=["escape", "control-c"])
def test_leaving_the_picker_selects_nothing_and_gives_the_cursor_back(credkeep, key):
    hide_cursor, show_cursor = "\x1b[?25l", "\x1b[?25h"
    picker = credkeep.on_terminal("use")
    picker.expect("default")
    drawn = picker.before
    picker.waitnoecho()
    picker.send(key)
    assert exit_code(picker) != 0
    drawn += picker.before
    assert drawn.rfind(show_cursor) >= drawn.rfind(hide_cursor)
    assert credkeep.status()["workspaces"] == []


def test_without_a_terminal_there_is_no_picker(credkeep):
    assert "credkeep use PROFILE" in credkeep.fails("use")
