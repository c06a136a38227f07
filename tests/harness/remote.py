"""Another machine, `build`: a real sshd with a network, a home and users of its own."""

from fakes.aws import FakeAws
from harness.home import Home
from harness.namespaces import require_namespaces
from harness.needs import require
from harness.paths import INSTALLED, SYSTEM_PATH

_PROGRAMS = INSTALLED / "servers/bin"


class Remote:
    """`ssh build` in the near home leads there. The host sees nothing of that home."""

    def __init__(self, near: Home, aws: FakeAws) -> None:
        require("servers")
        require_namespaces()
        variables = aws.variables | {"CREDKEEP_TEST_CLOCK": near.env["CREDKEEP_TEST_CLOCK"]}
        self.home = far = Home(near.path.with_name("far"), variables | {"PATH": SYSTEM_PATH})
        near.cleanup.callback(far.close)
        users = far.write("passwd", f"root:*:0:0::{far.path}:/bin/sh\nsshd:*:99:99::/:/bin/false\n")
        for key in far.path / "host-key", near.path / "key":
            near.run(_PROGRAMS / "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
        far.write(".ssh/authorized_keys", (near.path / "key.pub").read_text())
        session = " ".join(f"{name}={value}" for name, value in far.env.items())
        settings = far.write("sshd_config", f"HostKey {far.path}/host-key\nSetEnv {session}\n")
        script = f"""ip link set lo up
            mount --bind {users} /etc/passwd
            cd {far.path}; mkdir var; mount -t tmpfs -o mode=755 far var; mkdir -p var/empty
            for dir in /var/*/; do mkdir -p .$dir; mount --rbind $dir .$dir; done
            mount --rbind var /var
            mount -t tmpfs far {near.path}
            echo ready; exec sleep 600"""
        holder = far.start(["unshare", "--net", "--mount", "sh", "-ec", script])
        holder.wait_for("ready")
        # What runs in `far` from now on runs on the host, as in a tmux that outlives a connection.
        far.wrapper = ["nsenter", f"--target={holder.pid}", "--net", "--mount", f"--wd={far.path}"]

        # The host has no other way to the fakes of AWS.
        ports = [service.url.rpartition(":")[2] for service in (aws.sts, aws.imds)]
        forwards = "".join(f"RemoteForward {port} 127.0.0.1:{port}\n" for port in ports)
        known = near.write("known", f"build {(far.path / 'host-key.pub').read_text()}")
        config = near.write(
            "ssh_config",
            f"ProxyCommand {' '.join(far.wrapper)} {_PROGRAMS}/sshd -i -e -f {settings}\n"
            f"User root\nIdentityFile {near.path}/key\nIdentitiesOnly yes\nBatchMode yes\n"
            f"UserKnownHostsFile {known}\n{forwards}",
        )
        self.arguments = near.write("ssh-arguments", "")
        body = f'echo "$*" >>{self.arguments}; exec {_PROGRAMS}/ssh -F {config} "$@"'
        near.env["PATH"] = f"{near.write_script('bin/ssh', body).parent}:{near.env['PATH']}"
