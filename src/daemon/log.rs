//! The daemon's log: stderr, or a bounded file where nobody reads stderr.

use std::io::{self, Write};
use std::path::PathBuf;

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format;
use tracing_subscriber::prelude::*;

use crate::model::control::Started;
use crate::model::text;
use crate::platform::{Env, Paths, file, os};

const FILE_LIMIT: u64 = 1 << 20;

/// While the disk hangs, lines beyond these are dropped.
const WAITING_LINES: usize = 4096;

#[derive(Clone)]
struct Sink(Option<PathBuf>);

impl Write for Sink {
    /// A log that cannot be written stops nothing.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = match &self.0 {
            Some(path) => file::append_bounded(path, line, FILE_LIMIT),
            None => io::stderr().write_all(line),
        };
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Returns the log's file, if it has one. A thread of its own writes the lines, and the last of them
/// when the guard is dropped. `CREDKEEP_LOG` sets the level.
pub fn start(env: &Env, paths: &Paths, started: Started) -> (Option<PathBuf>, WorkerGuard) {
    let to_file = started == Started::OnDemand
        || (started == Started::Service && os::INIT_SYSTEM != "systemd");
    let path = to_file.then(|| paths.log());
    let sink = Sink(path.clone());
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(WAITING_LINES).finish(sink.clone());
    let level =
        env.get("CREDKEEP_LOG").and_then(|level| level.parse().ok()).unwrap_or(LevelFilter::INFO);
    let fields =
        format::debug_fn(|out, _, value| out.write_str(&text::printable(&format!("{value:?}"))));
    let lines = tracing_subscriber::fmt::layer().with_target(false).fmt_fields(fields);
    // Only credkeep's own events, at any level: the SDK's would print requests.
    let _ = tracing_subscriber::registry()
        .with(lines.with_writer(writer))
        .with(Targets::new().with_target("credkeep", level))
        .try_init();
    // A dead task ends the process, so that no half-alive daemon is left. The message is left
    // out because it can quote the text being handled.
    std::panic::set_hook(Box::new(move |panic| {
        let place = panic.location().map(ToString::to_string).unwrap_or_default();
        file::set_serving(false);
        let _ = sink.clone().write(format!("ERROR credkeep panicked at {place}\n").as_bytes());
        std::process::abort();
    }));
    (path, guard)
}
