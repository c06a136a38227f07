//! `import sso --sync`: adds the profiles that are new, and removes those whose role is gone.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use super::kept;
use crate::client::Shell;
use crate::daemon;
use crate::model::step::Portal;
use crate::model::{Id, Problem, Result};
use crate::person::portal;
use crate::platform::state::Stored;
use crate::platform::{file, user_file};
use crate::profile::{File, Profiles, edit, encoding};
use crate::resolve::sso::{self, Assignment};
use crate::terminal::{output, prompt};
use crate::workspace::Selections;

pub struct Sync<'a> {
    pub shell: &'a Shell,
    pub portal: &'a Portal,
    /// The config file as it was read, and both files parsed.
    pub config: &'a [u8],
    pub present: &'a Profiles,
    pub assignments: &'a [Assignment],
    pub shows_lines: bool,
}

impl Sync<'_> {
    /// `new` has the text of each profile to add.
    pub fn run(&self, new: &[String], is_agreed: bool) -> Result<()> {
        let (gone, path) = (self.gone()?, &self.shell.paths.aws_config);
        let shown = self.shell.paths.show(path);
        if new.is_empty() && gone.is_empty() {
            output::say(format!("there is nothing to change in {shown}"));
            return Ok(());
        }
        let added: String =
            new.iter().map(|text| format!("\n{}", kept::with_checksum(text))).collect();
        let text = encoding::decode(self.config).text;
        let removed =
            encoding::lines(&text).filter(|it| gone.iter().any(|span| span.contains(&it.0)));
        if self.shows_lines {
            removed.for_each(|(_, line)| output::line(format!("- {line}")));
            added
                .lines()
                .filter(|it| !it.is_empty())
                .for_each(|line| output::line(format!("+ {line}")));
        }
        let change = format!("add {} and remove {} profiles in {shown}", new.len(), gone.len());
        let agrees =
            || self.shell.on_terminal() && prompt::confirm(&format!("Should credkeep {change}?"));
        if !is_agreed && !agrees() {
            output::say(format!("nothing is written; --write would {change}"));
            return Ok(());
        }
        user_file::edit(path, |bytes| {
            if bytes != self.config {
                return Err(Problem::failed(
                    format!("{shown} changed meanwhile"),
                    "run the command again",
                ));
            }
            let rest = kept::remove(bytes, &gone);
            Ok(Some(if added.is_empty() { rest } else { edit::append(&rest, &added) }))
        })?;
        output::say(format!("profiles added to {shown}: {}; removed: {}", new.len(), gone.len()));
        Ok(())
    }

    /// The lines of each kept profile whose role the portal refuses, and that nothing rests on.
    fn gone(&self) -> Result<Vec<RangeInclusive<usize>>> {
        let settings = file::read(&self.shell.paths.settings)?.unwrap_or_default();
        let selections = Selections::load(&self.shell.paths)?;
        let session = self.portal.session.as_deref();
        let unlisted = unlisted(self.config, self.present, &settings, session, self.assignments);
        let (resolver, mut gone) = (portal::resolver(self.shell, self.portal)?, Vec::new());
        daemon::block_on(async {
            for Unlisted { name, account, role, lines, is_named } in unlisted {
                if !sso::is_gone(&resolver, self.portal, account, role).await? {
                    output::note(format!(
                        "{name} stays: the portal did not list its role, but still gives it"
                    ));
                } else if selections
                    .workspaces
                    .values()
                    .any(|it| it.id == Id::new("profile", &name))
                {
                    // Or the name could come to mean another account there.
                    output::note(format!("{name} stays: its role is gone, but a folder uses it"));
                } else if is_named {
                    output::note(format!(
                        "{name} stays: its role is gone, but a profile or a setting names it"
                    ));
                } else {
                    gone.push(lines);
                }
            }
            Ok(gone)
        })
    }
}

/// A profile that `--sync` keeps, and whose role the portal has not listed.
struct Unlisted<'a> {
    name: String,
    account: &'a str,
    role: &'a str,
    lines: RangeInclusive<usize>,
    /// Another profile or a setting names it.
    is_named: bool,
}

/// An empty listing is taken for a fault of the portal.
fn unlisted<'a>(
    config: &[u8],
    present: &'a Profiles,
    settings: &[u8],
    session: Option<&str>,
    assignments: &[Assignment],
) -> Vec<Unlisted<'a>> {
    let listed: BTreeSet<_> =
        assignments.iter().map(|it| (&*it.account_id, &*it.role_name)).collect();
    let settings = encoding::decode(settings).text;
    let keys = ["source_profile", "include_profile", "parent_profile", "credential_process"];
    let values = present.profiles.values().flat_map(|it| keys.map(|key| it.text(key)));
    let is_gap = |c: char| c.is_whitespace() || "=:,\"'[]".contains(c);
    let named: BTreeSet<_> =
        values.flatten().chain([&**settings]).flat_map(|it| it.split(is_gap)).collect();
    let judge = |(name, lines): (String, _)| {
        let section = present.profiles.get(&name)?;
        let (account, role) = section.text("sso_account_id").zip(section.text("sso_role_name"))?;
        let is_own = section.text("sso_session") == session
            && section.fault.is_none()
            && section.spot.file == File::Config;
        let is_unlisted = !listed.is_empty() && !listed.contains(&(account, role));
        (is_own && is_unlisted).then(|| Unlisted {
            is_named: named.contains(&*name),
            name,
            account,
            role,
            lines,
        })
    };
    kept::untouched(config).into_iter().filter_map(judge).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_untouched_profile_of_this_session_whose_role_is_not_listed_may_go() {
        let section = |name: &str, session: &str| {
            kept::with_checksum(&format!(
                "[profile {name}]\nsso_session = {session}\nsso_account_id = 1\nsso_role_name = {name}\n"
            ))
        };
        let config = [
            section("listed", "corp"),
            section("gone", "corp"),
            section("named", "corp"),
            section("theirs", "other"),
            section("edited", "corp") + "region = eu-west-1\n",
        ]
        .concat();
        let present = crate::profile::parse(config.as_bytes(), b"");
        let found = |assignments: &[Assignment]| -> Vec<_> {
            let found = unlisted(
                config.as_bytes(),
                &present,
                b"keep_warm = named",
                Some("corp"),
                assignments,
            );
            found.into_iter().map(|it| (it.role, it.is_named)).collect()
        };
        let (account_id, account_name, role_name) = ("1".into(), "".into(), "listed".into());
        assert_eq!(
            found(&[Assignment { account_id, account_name, role_name }]),
            [("gone", false), ("named", true)]
        );
        assert_eq!(found(&[]), []);
    }
}
