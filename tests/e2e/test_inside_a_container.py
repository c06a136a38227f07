"""credkeep itself in a PID namespace, where its session and process group have the id 0."""

import pexpect

from harness.namespaces import require_namespaces
from harness.paths import PYTHON
from harness.profiles import KeyProgram, role
from harness.sign_in import exit_code
from harness.times import HOUR

# When its first process ends, all the others do, the daemon too.
INSIDE = ["unshare", "--pid", "--fork", "--mount-proc", "sh", "-ec"]
IDS = f"{PYTHON} -c 'import os; print(\"ids\", os.getsid(0), os.getpgrp())'"
BOTO3 = "import boto3; print(boto3.client('sts', 'us-east-1').get_caller_identity()['Arn'])"


def test_helpers_prompts_and_programs_work(credkeep, home, aws):
    require_namespaces()
    alice = aws.iam.add_user("alice")
    device = aws.iam.add_mfa_device(alice)
    # While it runs, the commands beside it ask whose turn it is.
    slow = home.write_script("slow", 'sleep 0.3; exec "$@"')
    helper = KeyProgram(home, aws.keys.issue(alice.identity, HOUR))
    helped = {"credential_process": f"{slow} {helper.path}"}
    guarded = role(aws, "guarded", "base", mfa_serial=device.serial)
    home.write_credentials({"base": alice.profile})
    home.write_config({"profile helped": helped, "profile other": helped, "profile dev": guarded})
    script = f"""
        {IDS}
        credkeep process helped >one & credkeep process other >two; wait $!
        credkeep process dev >three
        credkeep each dev -- {PYTHON} -c "{BOTO3}"
        credkeep exec dev --via file -- {PYTHON} -c "{BOTO3}"
    """
    terminal = credkeep.program_on_terminal(*INSIDE, script)
    terminal.expect("ids 0 0")
    terminal.expect("MFA code")
    terminal.sendline(device.next_code())
    terminal.expect(pexpect.EOF)
    assert terminal.before.count("assumed-role/guarded") == 2, terminal.before
    assert exit_code(terminal) == 0
    assert all("AccessKeyId" in (home.path / it).read_text() for it in ["one", "two", "three"])
