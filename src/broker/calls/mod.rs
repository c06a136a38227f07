//! What the command line asks of the daemon: a method for each call.

mod allow;
mod console;
mod explain;
mod grants;
mod hold;
mod inspect;
mod keys;
mod list;
mod login;
mod logout;
mod open;
mod process;
mod sandbox;
mod selection;
mod signer;
mod status;
mod store;
mod target;
mod tokens;

use std::rc::Rc;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::sync::mpsc;

use super::caller::Caller;
use super::{Broker, client_files};
use crate::model::control::CommandInfo;
use crate::model::{Policy, Problem, Result, Secret, call};
use crate::platform::Context;
use crate::platform::file::{self, Bytes};
use crate::resolve::terminals::Terminal;

/// What a call needs of the caller's files before it is answered.
pub enum Waits {
    Never,
    /// It takes them as they were last seen.
    ForFirstLoad,
    ForEdits,
}

/// One call being answered.
pub struct Exchange {
    broker: Rc<Broker>,
    /// In the caller's context, and under its policy.
    caller: Rc<Caller>,
    command: CommandInfo,
    pid: Option<i32>,
    /// The caller can do without an answer, so no dialog or browser opens for it.
    asks_nobody: bool,
    /// Where helpers can run, if the caller has a terminal.
    pub terminal: Option<Terminal>,
    /// For the caller's stderr.
    pub notes: Vec<String>,
    /// Lines that follow the reply.
    pub stream: Option<mpsc::Receiver<String>>,
}

/// A tool may have passed on only some of a shell's variables, so its grant counts too. A helper
/// works for the daemon, which puts the policy on what the helper gives.
fn policy_of(broker: &Broker, command: &mut CommandInfo) -> Result<Option<Arc<Policy>>> {
    let of_grant = |selector: &String| broker.access.grants.by_selector(selector)?.policy_now();
    let granted = command.grants.iter().filter(|_| command.resolving.is_none()).find_map(of_grant);
    Policy::in_force(granted.or(command.shell_policy.take()), command.asked_policy.take())
}

impl Exchange {
    pub async fn begin(
        broker: Rc<Broker>,
        mut command: CommandInfo,
        pid: Option<i32>,
        waits: Waits,
    ) -> Result<Self> {
        let contexts = &broker.contexts;
        let context = match command.context.take().map(|it| BASE64_STANDARD.decode(it.expose())) {
            None => contexts.own.context().clone(),
            Some(Ok(packed)) => Context::unpack(&Bytes::new(packed), broker.paths())?,
            Some(Err(_)) => {
                return Err(Problem::invalid(
                    "the context is not base64",
                    "use the `credkeep` command",
                ));
            }
        };
        if !matches!(waits, Waits::Never) && command.resolving.is_none() {
            for selector in &command.grants {
                broker.access.grants.by_selector(selector).inspect(|it| it.note_seen(broker.now()));
                // The program above this command has read the short file, which lacks its other profiles.
                if client_files::short::restore(&broker, selector).await
                    && let Some(pid) = pid
                {
                    broker.access.wrong_profile.failed(pid, 1..=2, broker.now());
                }
            }
            client_files::take_saves(&broker, &command.grants).await;
        }
        let caller = match (waits, contexts.find(context.clone())) {
            (Waits::Never, known) => known.unwrap_or_else(|| contexts.own.clone()),
            (Waits::ForFirstLoad, Some(known)) if known.catalog().is_loaded() => known,
            _ => contexts.enter(context).await,
        };
        if caller.catalog().goes_by_folder || !caller.settings().plugins.is_empty() {
            let context = caller.context().clone();
            file::ask_disk(move || context.list_folder()).await;
        }
        let caller = caller.under(policy_of(&broker, &mut command)?.as_ref());
        Ok(Self {
            broker,
            caller,
            command,
            pid,
            asks_nobody: false,
            terminal: None,
            notes: Vec::new(),
            stream: None,
        })
    }

    /// The stream carries nothing and stays open, so the caller sees the daemon's exit as its end.
    pub async fn stop(&mut self, _: call::Stop) -> Result<()> {
        let (sender, receiver) = mpsc::channel(1);
        tokio::task::spawn_local(async move { sender.closed().await });
        self.stream = Some(receiver);
        self.broker.stop.notify_one();
        Ok(())
    }

    pub async fn ran(&mut self, call: call::Ran) -> Result<()> {
        let decode =
            |text: Secret| Bytes::new(BASE64_STANDARD.decode(text.expose()).unwrap_or_default());
        self.caller.engine.terminals.finish(&call.job, call.output.map(decode));
        Ok(())
    }

    pub async fn flush_audit(&mut self, _: call::FlushAudit) -> Result<()> {
        self.broker.access.audit.flush().await;
        Ok(())
    }
}
