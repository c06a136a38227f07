use crate::client::Shell;
use crate::model::{Problem, Result, text};
use crate::platform::state::Stored;
use crate::platform::{file, user_file};
use crate::profile::{edit, encoding};
use crate::settings::connection::SECRET_FIELDS;
use crate::settings::sections;
use crate::store::command;
use crate::store::index::Index;
use crate::store::keys::secret_item;
use crate::terminal::output;

/// Remove a connection, stored keys or a secret
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep remove store ci\n  credkeep remove connection:billing"
)]
pub struct Args {
    /// connection, store or secret; or KIND:NAME
    kind: String,
    name: Option<String>,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let (kind, name) = match &args.name {
        Some(name) => (args.kind.as_str(), name.as_str()),
        None => args.kind.split_once(':').unwrap_or_default(),
    };
    let index = Index::load(&shell.paths)?;
    let items = match kind {
        "connection" => {
            sections_with(&file::read(&shell.paths.settings)?.unwrap_or_default(), name)?;
            user_file::check_writable(&shell.paths.settings)?;
            // Only the items that `add connection` made for it.
            let own = SECRET_FIELDS.map(|field| secret_item(&format!("connection/{name}/{field}")));
            own.into_iter().filter(|item| index.items.contains_key(item)).collect()
        }
        "store" | "secret" => {
            let names =
                index.items.keys().filter_map(|item| item.strip_prefix(kind)?.strip_prefix(':'));
            if !names.clone().any(|known| known == name) {
                return Err(absent(kind, name, names));
            }
            vec![format!("{kind}:{name}")]
        }
        _ => {
            let hint = "write `credkeep remove connection NAME`, `remove store NAME` or `remove secret NAME`";
            return Err(Problem::invalid(
                "only connections, stored keys and secrets can be removed",
                hint,
            ));
        }
    };
    for item in items {
        command::delete(shell, &item)?;
    }
    // Last, so that the command can be run again after the keyring has refused.
    if kind == "connection" {
        remove_section(shell, name)?;
    }
    output::line(format!("removed {kind}:{name}"));
    Ok(())
}

fn absent<'a>(kind: &str, name: &str, names: impl IntoIterator<Item = &'a str>) -> Problem {
    let hint = text::nearest(name, names)
        .map_or("`credkeep list --all` shows the profiles".into(), |near| {
            format!("did you mean {near}?")
        });
    Problem::invalid(format!("{kind}:{name} does not exist"), hint)
}

fn sections_with(bytes: &[u8], name: &str) -> Result<Vec<sections::Section>> {
    let sections = sections::read(bytes, &"".into());
    if sections.iter().any(|section| section.is_connection(name)) {
        return Ok(sections);
    }
    let connections = sections.iter().filter(|section| section.kind == "connection");
    Err(absent("connection", name, connections.map(|section| &*section.name)))
}

/// Takes out the header and its fields. Comments and blank lines stay.
fn remove_section(shell: &Shell, name: &str) -> Result<()> {
    let _lock = file::wait_for_lock(&shell.paths.settings_lock())?;
    user_file::edit(&shell.paths.settings, |bytes| {
        let sections = sections_with(bytes, name)?;
        let text = encoding::decode(bytes).text;
        let lines: Vec<_> = encoding::lines(&text).map(|(_, line)| line.trim()).collect();
        let picked = |number: usize| {
            let is_content = lines
                .get(number - 1)
                .is_some_and(|line| !line.is_empty() && !line.starts_with(['#', ';']));
            is_content
                && sections
                    .iter()
                    .rfind(|section| section.place.line <= number)
                    .is_some_and(|it| it.is_connection(name))
        };
        Ok(Some(edit::remove_lines(bytes, picked)))
    })
}
