//! The part of `doctor` that only the daemon can see.

use std::path::PathBuf;

use super::Exchange;
use crate::broker::ask::{self, Ask};
use crate::broker::sealed_sign_ins;
use crate::model::call;
use crate::model::control::Inspection;
use crate::model::route::Route;
use crate::model::{Result, Secret};
use crate::platform::{Context, file, os};

fn is_missing(program: &str, context: &Context) -> bool {
    let search = context.env.get_os("PATH").unwrap_or_default();
    let mut folders = context.folder.iter().chain([&context.paths.home]);
    folders.all(|folder| file::find_program(program, search, folder).is_none())
}

impl Exchange {
    pub async fn inspect(
        &mut self,
        call::Inspect { url, tokens, profile }: call::Inspect,
    ) -> Result<Inspection> {
        self.await_plugins().await;
        let caller = &self.caller.clone();
        let catalog = self.caller.catalog();

        let programs = catalog.plans().flat_map(|(id, plan)| {
            // Only a shell can tell which programs its line needs.
            let commands = plan.prefixes().filter_map(|p| p.step().command());
            commands
                .filter(|it| it.script.is_none())
                .map(move |it| (id.clone(), it.program.clone()))
        });
        let (mut missing_programs, context): (Vec<_>, _) =
            (programs.collect(), caller.context().clone());
        let missing_programs = file::ask_disk(move || {
            missing_programs.retain(|(_, program)| is_missing(program, &context));
            missing_programs
        })
        .await;
        let sign_ins = catalog
            .plans()
            .flat_map(|(_, plan)| plan.prefixes().filter_map(|p| p.step().sign_in_file()));
        let secret: std::collections::BTreeSet<_> = catalog
            .secret_files
            .iter()
            .map(|path| path.as_path())
            .chain(sign_ins)
            .map(PathBuf::from)
            .collect();
        let readable = secret.into_iter().filter(|path| os::others_can_read(path));
        let entries = || catalog.entries().iter();
        let to_sign =
            entries().filter(|it| !it.only_signs_in || profile.as_deref() == Some(it.id.name()));
        let invalid = to_sign.filter_map(|it| Some((it.id.clone(), it.plan.as_ref().err()?)));
        let invalid = invalid
            .map(|(id, problem)| (id, problem.clone()))
            .chain(catalog.unlisted().map(|(id, problem)| (id, problem.clone())));
        let of_entries = entries()
            .flat_map(|entry| entry.warnings.iter().map(|it| it.clone().within(&entry.id)));
        let of_files = [
            caller.live.health.borrow().problems.clone(),
            catalog.warnings.clone(),
            sealed_sign_ins::plain_tokens_left(caller),
        ]
        .concat();
        Ok(Inspection {
            invalid_ids: invalid
                .map(|(id, problem)| problem.within(format_args!("{id} is invalid")))
                .collect(),
            file_problems: of_files.into_iter().chain(of_entries.take(100)).collect(),
            old_keys: self.old_keys().await,
            refusal: self.refusal(url, &tokens).await,
            missing_programs,
            readable_files: file::ask_disk(|| readable.collect()).await,
            clock_skew: caller.engine.http.skew_seconds(),
        })
    }

    async fn refusal(&self, url: Option<String>, tokens: &[Secret]) -> Option<String> {
        let (broker, url) = (&self.broker, url::Url::parse(&url?).ok()?);
        let Some(route) = Route::parse(url.path(), "") else {
            return Some("its URL is no route of the endpoint".into());
        };
        let opens = async |token: &str| {
            let ask = Ask { token: token.as_bytes(), route: route.clone() };
            let grant = ask::grant(broker, ask.token, broker.now())?;
            ask.open(broker, &*broker.contexts.of(&grant, route.context).await?, &grant).map(drop)
        };
        for token in tokens.iter().map(Secret::expose).chain(tokens.is_empty().then_some("")) {
            if let Err(problem) = opens(token).await {
                return Some(problem.message);
            }
        }
        None
    }
}
