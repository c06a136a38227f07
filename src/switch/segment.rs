//! Who signs, in a few words for a prompt.

use crate::client::{Shell, signer};
use crate::model::Id;
use crate::model::signer::State;
use crate::platform::env::CONTAINER_URI;
use crate::platform::{Clock, notices};
use crate::terminal::profiles;

/// Generated names are long, and differ anywhere.
const LONGEST: usize = 100;

/// A prompt expands `%`, `\`, `$` and more, so only plain characters get into one.
fn plain(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "-_.:@/+".contains(c);
    let plain: String = text.chars().map(|c| if is_plain(c) { c } else { '_' }).collect();
    if plain.chars().count() > LONGEST { profiles::without_middle(&plain, LONGEST) } else { plain }
}

/// `None` for a shell that has no credentials, and was not meant to have any.
pub fn prompt_line(shell: &Shell) -> Option<(String, Option<Id>)> {
    let signer = signer::for_prompt(shell).ok()?;
    let is_set_up =
        shell.actual.get_os(CONTAINER_URI).is_some() || shell.actual.profile().is_some();
    let now = Clock::new(&shell.env).now();
    let rescue = notices::has_fresh_rescue(&shell.paths, now).then_some("save not applied");
    let name = match &signer.id {
        Some(id) => plain(id.short()),
        None if signer.any_sdk_signs() => "other".into(),
        None => {
            let line = rescue.map(|it| format!("none ({it})")).or(is_set_up.then(|| "none".into()));
            return line.map(|line| (line, None));
        }
    };
    let narrowed = signer.policy.as_ref().map(|it| it.label());
    let state = match signer.state {
        State::Ready | State::None => None,
        State::LoginDue => Some("login due"),
        State::DaemonDown => Some("daemon down"),
        State::Invalid => Some("invalid"),
        State::SdksDiffer => Some("SDKs differ"),
    };
    let other = signer.selection.as_ref().filter(|selected| signer.id.as_ref() != Some(selected));
    let folder = other.map(|selected| format!("folder: {}", plain(selected.short())));
    let remarks: Vec<_> =
        [narrowed, state, rescue, folder.as_deref()].into_iter().flatten().collect();
    let words = [
        Some(name),
        signer.region.as_deref().map(plain),
        (!remarks.is_empty()).then(|| format!("({})", remarks.join(", "))),
    ];
    Some((words.into_iter().flatten().collect::<Vec<_>>().join(" "), signer.id))
}
