use std::io::{Read, Seek, SeekFrom};
use std::time::Duration;

use crate::access::audit::{self, Record};
use crate::client::{self, Shell};
use crate::model::Result;
use crate::model::call;
use crate::platform::{file, os};
use crate::terminal::output;

const FOLLOW_PAUSE: Duration = Duration::from_millis(200);

/// Show which grant fetched which profile and when, with refusals, logins and reloads
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep audit --follow")]
pub struct Args {
    /// Print JSON, a record a line
    #[arg(long)]
    json: bool,
    /// Go on printing as records come
    #[arg(long)]
    follow: bool,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    if let Some(mut connection) = client::running(shell)? {
        let flushed = connection.call(shell, &call::FlushAudit, client::PROMPTLY);
        flushed.unwrap_or_else(|problem| {
            output::warning(format!("the last minute may be missing: {problem}"))
        });
    }
    let path = shell.paths.audit();
    let mut unread = file::read(&file::rotated(&path))?.unwrap_or_default().to_vec();
    // The inode being read, and how far.
    let mut position = (0, 0);
    loop {
        let mut read_on = |path: &std::path::Path, only_if_known: bool| -> std::io::Result<()> {
            let Some(mut file) = file::open(path)? else { return Ok(()) };
            let inode = os::facts_of(&file)?.identity.1;
            if inode != position.0 && only_if_known {
                return Ok(());
            }
            let offset =
                file.seek(SeekFrom::Start(if inode == position.0 { position.1 } else { 0 }))?;
            position =
                (inode, offset + file.take(file::SIZE_LIMIT).read_to_end(&mut unread)? as u64);
            Ok(())
        };
        let read = read_on(&file::rotated(&path), true).and_then(|()| read_on(&path, false));
        read.map_err(|error| file::problem("read", &path, &error))?;
        let whole = unread.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
        let (records, skipped) = audit::parse(unread.drain(..whole).as_slice());
        if skipped > 0 {
            output::warning(format!(
                "{skipped} lines are damaged or from a newer credkeep, and are left out"
            ));
        }
        records.iter().for_each(|record| {
            if args.json { output::json_line(record) } else { output::line(describe(record)) }
        });
        if !args.follow {
            return Ok(());
        }
        std::thread::sleep(FOLLOW_PAUSE);
    }
}

fn describe(record: &Record) -> String {
    let words = [
        Some(format!("{}  {:8}", record.time, format!("{:?}", record.event).to_lowercase())),
        record.id.as_ref().map(ToString::to_string),
        record.grant.as_ref().map(|grant| format!("by {grant}")),
        record.access_key_id.clone(),
        record.program.clone(),
        Some(format!("({})", record.detail)).filter(|_| !record.detail.is_empty()),
        Some(format!("x{} until {}", record.count, record.last)).filter(|_| record.count > 1),
    ];
    words.into_iter().flatten().collect::<Vec<_>>().join(" ")
}
