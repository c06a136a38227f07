//! A temporary home, an environment that inherits nothing of AWS, and the daemon that runs in it.

use std::io::Write;
use std::process::{Command, Output, Stdio};
use std::sync::mpsc;
use std::{env, fs, thread};

use tempfile::TempDir;

use crate::{PATIENCE, sts};

/// Windows starts no program and opens no socket without some of these.
const KEPT: [&str; 5] = ["PATH", "SYSTEMROOT", "COMSPEC", "TEMP", "TMP"];

pub struct Home {
    folder: TempDir,
    sts_url: String,
}

impl Home {
    pub fn new(sts_url: String) -> Self {
        // A Unix socket's path is short, and macOS's own temporary folder is long.
        let parent = if cfg!(unix) { "/tmp".into() } else { env::temp_dir() };
        let folder = tempfile::Builder::new().prefix("ck-").tempdir_in(parent).unwrap();
        fs::create_dir(folder.path().join(".aws")).unwrap();
        Self { folder, sts_url }
    }

    /// Saves a file of ~/.aws by rename, as most editors do.
    pub fn save(&self, name: &str, text: &str) {
        let mut draft = tempfile::NamedTempFile::new_in(self.folder.path()).unwrap();
        draft.write_all(text.as_bytes()).unwrap();
        draft.persist(self.folder.path().join(".aws").join(name)).unwrap();
    }

    pub fn save_role(&self, role: &str) {
        let arn = sts::role_arn(role);
        let profile = format!("role_arn = {arn}\nsource_profile = base\nregion = us-east-1");
        self.save("config", &format!("[profile dev]\n{profile}\n"));
    }

    pub fn credkeep(&self, arguments: &[&str]) -> Command {
        let home = self.folder.path();
        let mut command = Command::new(env!("CARGO_BIN_EXE_credkeep"));
        command
            .args(arguments)
            .current_dir(home)
            .stdin(Stdio::null())
            .env_clear()
            .envs(KEPT.iter().filter_map(|name| Some((name, env::var_os(name)?))))
            .envs(["HOME", "USERPROFILE", "LOCALAPPDATA"].map(|name| (name, home)))
            .env("CREDKEEP_HOME", home.join("credkeep"))
            // Unset, D-Bus clients fall back to the bus that holds the developer's own keyring.
            .env("DBUS_SESSION_BUS_ADDRESS", format!("unix:path={}/no-bus", home.display()))
            .env("NO_PROXY", "127.0.0.1")
            .env("AWS_ENDPOINT_URL_STS", &self.sts_url)
            .env("AWS_EC2_METADATA_DISABLED", "true");
        command
    }

    /// `None` if the command did not start, or did not end in time.
    fn attempt(&self, arguments: &[&str]) -> Option<Output> {
        let mut command = self.credkeep(arguments);
        let (sender, ended) = mpsc::channel();
        thread::spawn(move || sender.send(command.output()));
        ended.recv_timeout(PATIENCE).ok()?.ok()
    }

    /// The command must succeed.
    pub fn run(&self, arguments: &[&str]) {
        let output = self.attempt(arguments);
        assert!(output.as_ref().is_some_and(|it| it.status.success()), "{arguments:?}: {output:?}");
    }

    /// `None` when no daemon runs.
    pub fn daemon_pid(&self) -> Option<u64> {
        let output = self.attempt(&["status", "--json"]).expect("`status` did not end");
        serde_json::from_slice::<serde_json::Value>(&output.stdout).ok()?["pid"].as_u64()
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        self.attempt(&["stop"]);
    }
}
