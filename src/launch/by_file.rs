//! Credentials through a private file, for a program that can reach no socket. The grant lasts while this
//! process holds a connection to the daemon, so it ends even with `kill -9`.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use super::{Options, program};
use crate::client::{self, ControlClient, Shell};
use crate::model::call::{self, ByFile, Use};
use crate::model::control::{Client, PROBLEM_FILE, PROCESS_FILE, Released, RunFolder};
use crate::model::{Problem, Result, Time};
use crate::platform::{Clock, Env, file, os, random};

const PAUSE: Duration = Duration::from_millis(250);
/// For a daemon that is fetching credentials, as after a sleep.
const PAUSES_FOR_A_FILE: usize = 40;

pub struct Held {
    pub client: Client,
    shell: Shell,
    first_hold: String,
    /// Its name with the present daemon; `None` once the program has ended.
    hold: Arc<Mutex<Option<String>>>,
}

fn hold(shell: &Shell, mut connection: ControlClient) -> Result<(ControlClient, String)> {
    connection.call(shell, &call::Hold, client::PROMPTLY).map(|hold| (connection, hold))
}

struct Keeper {
    shell: Shell,
    open: call::Open,
    folder: RunFolder,
    dir: PathBuf,
    hold: Arc<Mutex<Option<String>>>,
}

impl Keeper {
    /// Takes the grant to each next daemon. A revoked one has no folder, and stays revoked.
    fn run(&self, first: ControlClient) {
        first.lines().for_each(drop);
        loop {
            std::thread::sleep(PAUSE);
            let mut hold = self.hold.lock().unwrap_or_else(PoisonError::into_inner);
            if hold.is_none() || !file::exists(&self.dir) {
                return;
            }
            let resumed = self.resume().map(|(connection, name)| (connection, hold.replace(name)));
            drop(hold);
            match resumed {
                Ok((connection, _)) => connection.lines().for_each(drop),
                Err(_) => std::thread::sleep(4 * PAUSE),
            }
        }
    }

    fn resume(&self) -> Result<(ControlClient, String)> {
        let shell = &self.shell;
        let connect = || client::connect(shell)?.ok_or_else(client::not_running);
        // A daemon that is stopped takes the file away. One that left it has crashed.
        let has_crashed = file::exists(&self.dir.join(PROCESS_FILE));
        let (connection, hold) =
            hold(shell, if has_crashed { client::started(shell)? } else { connect()? })?;
        let used_for =
            Use::File(ByFile { hold: hold.clone(), folder: self.folder.clone(), is_resumed: true });
        connect()?.call(shell, &call::Open { used_for, ..self.open.clone() }, None)?;
        Ok((connection, hold))
    }
}

impl Held {
    /// `shell` has its policy already. Only a folder with a `name` can be in a sandbox's settings.
    pub fn open(
        shell: &Shell,
        options: &Options,
        id: Option<String>,
        name: Option<&str>,
    ) -> Result<Self> {
        let run = random::hex(6)?;
        let folder = RunFolder { name: name.map_or_else(|| format!("run.{run}"), Into::into), run };
        let (connection, hold) = hold(shell, client::started(shell)?)?;
        let used_for =
            Use::File(ByFile { hold: hold.clone(), folder: folder.clone(), is_resumed: false });
        let client = options.client_as_it_is(shell, id, used_for.clone())?;

        let mut open = options.call(shell, Some(client.id.as_str().into()), used_for)?;
        (open.starts, open.target.region) = (None, Some(client.region.clone()));
        let (shell, first_hold) = (shell.clone(), hold.clone());
        let hold = Arc::new(Mutex::new(Some(hold)));
        let keeper = Keeper {
            shell: shell.clone(),
            open,
            folder,
            dir: client.files.dir.clone(),
            hold: hold.clone(),
        };
        std::thread::spawn(move || keeper.run(connection));
        Ok(Self { client, shell, first_hold, hold })
    }

    /// Ends the grant when the program ends, and then calls `ended`.
    pub fn run(self, command: Command, ended: impl FnOnce(Released)) -> Result<ExitCode> {
        let name = program::name(&command);
        self.shell.show_notices();
        let code = crate::daemon::block_on(async { Ok(os::run_to_end(command).await) })?;
        let hold =
            self.hold.lock().unwrap_or_else(PoisonError::into_inner).take().unwrap_or_default();
        let is_first_daemon = hold == self.first_hold;
        let released = match client::connect(&self.shell) {
            Ok(Some(mut it)) => {
                it.call(&self.shell, &call::Release(hold), client::PROMPTLY).unwrap_or_default()
            }
            _ => file::remove_with_parent(&self.client.files.dir).map(|()| Released::default())?,
        };
        match code {
            Ok(code) => {
                // A later daemon knows only a part of it.
                ended(if is_first_daemon { released } else { Released::default() });
                // Windows has codes beyond a byte.
                Ok(u8::try_from(code).unwrap_or_else(|_| std::process::exit(code)).into())
            }
            Err(error) => Ok(program::not_started(&name, &error)),
        }
    }
}

/// The program's side: the JSON in its folder, with no daemon and no other file.
pub fn read(dir: &Path) -> Result<file::Bytes> {
    #[derive(serde::Deserialize)]
    struct Lease {
        #[serde(rename = "Expiration")]
        ends: Time,
    }
    let clock = Clock::new(&Env::of_process());
    let is_fresh = |json: &file::Bytes| {
        serde_json::from_slice::<Lease>(json).is_ok_and(|it| clock.now() < it.ends)
    };
    for _ in 0..PAUSES_FOR_A_FILE {
        if let Some(json) = file::read(&dir.join(PROCESS_FILE))?.filter(is_fresh) {
            return Ok(json);
        }
        if let Ok(problem) =
            serde_json::from_slice(&file::read(&dir.join(PROBLEM_FILE))?.unwrap_or_default())
        {
            return Err(problem);
        }
        if file::list(dir).is_empty() {
            let hint = "start it again; a sandbox needs the settings of `credkeep agent --sandbox-settings` for its name";
            return Err(Problem::failed(
                "this program's AWS access has ended, or its folder is hidden from it",
                hint,
            ));
        }
        std::thread::sleep(PAUSE);
    }
    Err(Problem::failed(
        "credkeep has no fresh credentials for this program",
        "a person can see why with `credkeep status`",
    ))
}
