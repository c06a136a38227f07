"""`hook` and `switch`, in real shells on a terminal."""

import json
from getpass import getuser

import pytest

from harness.manual import PAGES, spans
from harness.needs import require_programs
from harness.paths import BINARY
from harness.profiles import made_up_keys
from harness.programs import POWERSHELL, POWERSHELL_ENV, powershell
from harness.sign_in import SESSION, sso_profile

START = {
    "bash": (["bash", "--norc", "--noprofile"], 'eval "$(credkeep hook bash)"'),
    "zsh": (["zsh", "-f"], 'eval "$(credkeep hook zsh)"'),
    "fish": (["fish", "--no-config"], "credkeep hook fish | source"),
}
ACCOUNTS = {"111111111111": "Payments Prod", "222222222222": "Zürich $(touch ran) \x1b[2J"}
PAY_ADMIN, PAY_VIEW, LAB = "Payments-Prod-Admin", "Payments-Prod-View", "lab"


@pytest.fixture(autouse=True)
def portal(home, aws, credkeep):
    pay, lab = ACCOUNTS
    aws.portal.assign("Admin", "View", account=pay, name=ACCOUNTS[pay])
    aws.portal.assign("Dev", account=lab, name=ACCOUNTS[lab])
    home.write_config(SESSION | {f"profile {LAB}": sso_profile("Dev", lab)})
    aws.portal.write_cache(home.path, "corp")
    credkeep.run("import", "sso", "corp", "--write")
    # With this folder in place, fish does not index the manual pages in the background.
    (home.path / ".local/share/fish/generated_completions").mkdir(parents=True)


class Shell:
    def __init__(self, credkeep, home, name, before="true"):
        command, hook = START[name]
        self._home, self._count = home, 0
        self.terminal = credkeep.program_on_terminal(*command, env={"LANG": "C.UTF-8"})
        self.terminal.setwinsize(40, 200)
        self.run(f"{before}; {hook}")

    def run(self, line):
        self.terminal.sendline(line)
        return self.finish()

    def finish(self):
        """What the terminal has shown, up to and with the next prompt."""
        self._count += 1
        self.terminal.sendline(f"printf 'done-%s\\n' {self._count}")
        self.terminal.expect(f"done-{self._count}")
        return self.terminal.before

    def signer(self):
        self.run("credkeep whoami --json > ~/who")
        return (json.loads((self._home.path / "who").read_text())["id"] or ":").split(":")[1]

    def segment(self):
        self.run('printf %s "$credkeep_segment" > ~/segment')
        return (self._home.path / "segment").read_text()


@pytest.fixture(params=START)
def shell(request, credkeep, home):
    return Shell(credkeep, home, request.param)


@pytest.fixture
def bash(credkeep, home):
    return Shell(credkeep, home, "bash")


def workspace(credkeep, home, name, profile):
    (folder := home.path / name).mkdir()
    credkeep.run("use", profile, cwd=folder)


def test_words_switch_and_a_dash_goes_back_and_off_undoes_it(shell, home):
    shell.run("credkeep switch ADMIN pay")
    assert shell.signer() == PAY_ADMIN and shell.segment() == f"{PAY_ADMIN} us-east-1 "
    shell.run("credkeep switch zürich")
    assert shell.signer() == LAB
    shell.run("credkeep switch -")
    assert shell.signer() == PAY_ADMIN
    assert "no valid profile matches" in shell.run("credkeep switch nothing")
    assert "Usage" in shell.run("credkeep switch --help")
    assert shell.signer() == PAY_ADMIN
    shell.run("credkeep switch --off")
    assert shell.signer() == "" and shell.segment() == ""
    assert not (home.path / "ran").exists()


def test_a_folder_switches_the_shell_and_leaving_puts_back_what_was_there(shell, credkeep, home):
    workspace(credkeep, home, "shop", PAY_VIEW)
    shell.run("credkeep switch lab")
    assert f"{PAY_VIEW}, for this folder" in shell.run("cd shop")
    assert shell.signer() == PAY_VIEW
    assert "back to lab" in shell.run("cd ..")
    assert shell.signer() == LAB


def test_leaving_a_folder_puts_back_a_region_that_was_set_by_hand(bash, credkeep, home):
    workspace(credkeep, home, "shop", PAY_VIEW)
    for line in "credkeep switch lab; export AWS_REGION=ap-south-1", "cd shop", "cd ..":
        bash.run(line)
    assert bash.segment() == f"{LAB} ap-south-1 "


@pytest.mark.parametrize("line", ["credkeep switch lab", 'eval "$(credkeep env lab)"'])
def test_a_profile_that_is_named_after_a_cd_beats_the_folders(line, bash, credkeep, home):
    workspace(credkeep, home, "shop", PAY_VIEW)
    bash.run(f"cd shop && {line}")
    assert bash.signer() == LAB


def test_so_does_that_of_a_shell_under_exec(bash, credkeep, home):
    workspace(credkeep, home, "shop", PAY_VIEW)
    bash.run("cd shop && credkeep exec lab -- bash --norc")
    bash.run(START["bash"][1])
    assert bash.signer() == LAB


def test_leaving_a_folder_puts_back_a_profile_that_was_named_by_hand(bash, credkeep, home):
    workspace(credkeep, home, "shop", PAY_VIEW)
    for line in f"credkeep switch lab; export AWS_PROFILE={PAY_ADMIN}", "cd shop", "cd ..":
        bash.run(line)
    assert bash.signer() == PAY_ADMIN


def test_going_back_brings_back_the_policy_too(bash):
    for arguments in "lab --read-only", "--off", "-":
        bash.run(f"credkeep switch {arguments}")
    assert bash.segment() == f"{LAB} us-east-1 (read-only) "


def test_use_does_not_warn_of_what_the_hook_is_about_to_change(bash):
    shown = bash.run("mkdir new; cd new; credkeep use lab")
    assert "for this folder" in shown and "programs in this shell" not in shown


@pytest.mark.parametrize("direnv_is_first", [True, False])
@pytest.mark.parametrize("name", START)
def test_no_identity_outlasts_its_folder_beside_direnv(name, direnv_is_first, credkeep, home):
    require_programs("direnv")
    for folder in "shop", "follows", "tools":
        workspace(credkeep, home, folder, PAY_VIEW if folder == "shop" else PAY_ADMIN)
    lines = {
        "names": f"export AWS_PROFILE={LAB}",
        "follows": 'eval "$(credkeep env --follow)"',
        "tools": "export TOOL=1",
    }
    for folder, line in lines.items():
        home.run("direnv", "allow", home.write(f"{folder}/.envrc", line))
    direnv = START[name][1].replace("credkeep", "direnv")
    shell = Shell(credkeep, home, name, before=direnv if direnv_is_first else "true")
    shell.run(direnv)

    signers = {"": "", "shop": PAY_VIEW, "names": LAB, "follows": PAY_ADMIN, "tools": PAY_ADMIN}
    for folder in ["shop", "names", "", "follows", "", "shop", "follows", "", "tools", "names", ""]:
        shell.run(f"cd ~/{folder}")
        assert shell.segment().partition(" ")[0] == shell.signer() == signers[folder], folder


@pytest.mark.parametrize("name", ["bash", "zsh"])
def test_the_manuals_prompt_line_shows_a_long_name_whole(name, credkeep, home):
    long = "Acme-Corporation-Customer-Data-Platform-Development-AdministratorAccess"
    home.write_credentials({long: made_up_keys("LONG")})
    [line] = (spans(row[2])[0] for row in PAGES["switching"].rows("Shell") if row[0] == name)
    shell = Shell(credkeep, home, name)
    shell.run(r"PS1='\u> '" if name == "bash" else "PROMPT='%n> '")
    shell.run(f"{line}; credkeep switch acme")
    assert f"{long} us-east-1 {getuser()}> " in shell.run("true")


def test_an_explicit_switch_wins_until_the_next_such_folder(bash, credkeep, home):
    workspace(credkeep, home, "shop", PAY_VIEW)
    bash.run("cd shop; true")
    bash.run("credkeep switch lab")
    assert bash.signer() == LAB
    bash.run("cd ..")
    assert bash.signer() == LAB
    bash.run("cd shop")
    assert bash.signer() == PAY_VIEW


def test_a_folder_waits_for_no_login_and_calls_nobody(bash, credkeep, home, aws):
    workspace(credkeep, home, "shop", PAY_VIEW)
    credkeep.run("logout", PAY_VIEW)
    bash.run("cd shop")
    assert bash.segment() == f"{PAY_VIEW} us-east-1 (login due) "
    assert aws.oidc.calls() == []


def test_several_matches_open_the_picker_which_takes_words_in_any_order(bash):
    bash.terminal.sendline("credkeep switch 111111111111")
    bash.terminal.expect("Payments Prod +111111111111 +View")
    bash.terminal.send("view pay\r")
    bash.terminal.expect("now has")
    assert bash.signer() == PAY_VIEW


@pytest.mark.parametrize(
    ("keys", "picked"),
    [
        ("nonsense\x15view\r", PAY_VIEW),  # Ctrl-U
        ("pay lab\x17view\r", PAY_VIEW),  # Ctrl-W
        ("ew\x01vi\x05 pay\r", PAY_VIEW),  # Ctrl-A, Ctrl-E
        ("pay\x1b[B\x1b[B\x1b[A\r", PAY_ADMIN),  # down to the end, then up
        ("pay\x0e\r", PAY_VIEW),  # Ctrl-N
        ("ppvw\r", PAY_VIEW),
        ("nonsense\r\x15lab\r", LAB),
        ("lab\x03", ""),
    ],
)
def test_the_picker_edits_its_line_as_a_shell_does(keys, picked, credkeep):
    terminal = credkeep.on_terminal("switch", "--for-shell=sh")
    terminal.expect("Enter to pick")
    terminal.send(keys)
    terminal.expect(f"now has {picked} " if picked else "nothing was picked")


def test_production_is_coloured_and_asks_and_no_folder_switches_to_it(bash, credkeep, home):
    home.write_settings({"id *prod*": {"color": "red", "confirm": "true"}})
    workspace(credkeep, home, "shop", PAY_VIEW)
    assert "asks first" in bash.run("cd shop")
    for answer, signer in [("", ""), ("y", PAY_ADMIN)]:
        bash.terminal.sendline("credkeep switch pay admin")
        bash.terminal.expect(r"\[y/N\]")
        bash.run(answer)
        assert bash.signer() == signer
    assert "\x1b[31m" in bash.segment()
    assert credkeep.run("each", "*prod*", "--", "true").returncode == 0, "a script is not asked"


def test_elsewhere_several_matches_are_listed_and_nothing_changes(credkeep):
    result = credkeep.run("switch", "--for-shell=sh", "pay", check=False)
    assert (result.returncode, result.stdout) == (1, "")
    assert PAY_ADMIN in result.stderr and PAY_VIEW in result.stderr and LAB not in result.stderr


def test_without_the_hook_it_says_how_to_get_it(credkeep):
    assert "credkeep hook zsh" in credkeep.fails("switch", "lab", env={"SHELL": "/bin/zsh"})


def test_powershell_switches_and_follows_a_folder(credkeep, home):
    workspace(credkeep, home, "shop", PAY_VIEW)
    script = """
        credkeep hook powershell | Out-String | Invoke-Expression
        $null = prompt; credkeep switch lab; $null = prompt; $credkeep_segment
        Set-Location shop; $null = prompt; $credkeep_segment
    """
    said = [line.split()[0] for line in powershell(home, script).splitlines()]
    assert said == [LAB, "credkeep:", PAY_VIEW]


def test_powershell_passes_words_as_typed_and_leaves_other_commands_alone(home):
    script = """
        $ExecutionContext.InvokeCommand.PostCommandLookupAction = { $global:seen = $args[0] }
        1..2 | ForEach-Object { credkeep hook powershell | Out-String | Invoke-Expression }
        $null = Get-Date; $seen
        credkeep switch 0070 2>&1 | Select-String -Raw 'matches'
        credkeep switch absent 2>$null && 'went on'
        credkeep switch lab --read-only --services s3,logs; $env:CREDKEEP_ID
        'piped' | credkeep exec lab -- cat
        credkeep switch --off; "[$env:CREDKEEP_ID]"
    """
    lines = ["Get-Date", 'error: no valid profile matches "0070"', "profile:lab", "piped", "[]"]
    assert powershell(home, script).splitlines() == lines


def test_powershell_at_its_prompt_has_the_picker_and_the_segment(credkeep, home):
    start = """
        function prompt { "$?[$credkeep_segment]> " }
        credkeep hook powershell | Out-String | Invoke-Expression
    """
    terminal = credkeep.program_on_terminal(
        *POWERSHELL, "-NoExit", "-Command", start, env=POWERSHELL_ENV
    )

    def expect(text):
        # .NET asks the terminal where its cursor is, and waits for the answer.
        while terminal.expect_exact([text, "\x1b[6n"], timeout=90):
            terminal.send("\x1b[1;1R")

    expect("[]> ")
    terminal.send("credkeep switch pay\r")
    expect("Enter to pick")
    terminal.send("view\r")
    expect(f"[{PAY_VIEW} us-east-1")

    # As after `. $PROFILE`.
    terminal.send("; ".join(line.strip() for line in start.strip().splitlines()) + "\r")
    expect(f"[{PAY_VIEW} us-east-1")
    terminal.send("credkeep switch lab; Get-Item absent\r")
    expect(f"False[{LAB} us-east-1")
    terminal.send("'status=' + $?\r")
    expect("status=False")


def test_exec_with_nothing_named_offers_the_picker(credkeep):
    terminal = credkeep.on_terminal("exec", "--", "sh", "-c", "echo as=$CREDKEEP_ID")
    terminal.expect(PAY_VIEW)
    terminal.send("lab\r")
    terminal.expect("as=profile:lab")


def test_list_is_a_table_that_fits_a_terminal_and_stays_plain_in_a_pipe(credkeep):
    terminal = credkeep.program_on_terminal(BINARY, "exec", LAB, "--", str(BINARY), "list")
    lines = terminal.read().splitlines()
    assert lines[0].split()[:2] == ["PROFILE", "ACCOUNT"] and max(map(len, lines)) <= 80
    [present] = (line for line in lines if line.startswith("*"))
    assert LAB in present and "Zürich" in present and "\x1b" not in present
    assert credkeep.run("list", "pay", "view").stdout == f"profile:{PAY_VIEW}\n"


def test_status_has_counts_on_a_terminal(credkeep):
    credkeep.run("each", "*", "--", "true")
    shown = credkeep.on_terminal("status").read()
    assert "profiles: 3" in shown and "3 ready" in shown and PAY_VIEW not in shown
    assert PAY_VIEW in credkeep.on_terminal("status", "--all").read()
