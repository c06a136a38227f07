//! The part of `doctor` that only the daemon can see.

use super::Exchange;
use crate::broker::ask::{self, Ask};
use crate::model::call;
use crate::model::control::Inspection;
use crate::model::route::Route;
use crate::model::{Result, Secret};
use crate::platform::file;

impl Exchange {
    pub async fn inspect(
        &mut self,
        call::Inspect { url, tokens }: call::Inspect,
    ) -> Result<Inspection> {
        let (broker, catalog) = (&self.broker.clone(), self.broker.supply.catalog());
        let (paths, search) =
            (broker.paths(), broker.supply.resolver.env.get_os("PATH").unwrap_or_default());
        let programs = catalog.plans().flat_map(|(id, plan)| {
            plan.prefixes().filter_map(move |p| Some((id, p.step().program()?)))
        });
        let missing = programs
            .filter(|(_, program)| file::find_program(program, search, &paths.home).is_none());
        let sign_ins = catalog
            .plans()
            .flat_map(|(_, plan)| plan.prefixes().filter_map(|p| p.step().sign_in_file()));
        let secret: std::collections::BTreeSet<_> =
            catalog.secret_files.iter().map(|path| path.as_path()).chain(sign_ins).collect();
        Ok(Inspection {
            refusal: url.and_then(|url| self.refusal(&url, &tokens)),
            missing_programs: missing.map(|(id, program)| (id.clone(), program.into())).collect(),
            readable_files: secret
                .into_iter()
                .filter(|path| file::others_can_read(path))
                .map(Into::into)
                .collect(),
            clock_skew: broker.supply.resolver.http.skew_seconds(),
        })
    }

    fn refusal(&self, url: &str, tokens: &[Secret]) -> Option<String> {
        let (broker, url) = (&self.broker.clone(), url::Url::parse(url).ok()?);
        let refusal = |token: &str| {
            let Some(route) = Route::parse(url.path(), "") else {
                return Some("its URL is no route of the endpoint".into());
            };
            let ask = Ask { token: token.as_bytes(), route };
            ask::grant(broker, ask.token, broker.now())
                .and_then(|grant| ask.open(broker, &grant))
                .err()
                .map(|p| p.message)
        };
        if tokens.is_empty() {
            refusal("")
        } else {
            tokens.iter().find_map(|token| refusal(token.expose()))
        }
    }
}
