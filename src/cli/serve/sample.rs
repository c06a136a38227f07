//! `serve --sample`: a daemon of its own, on example profiles that need no AWS account.

use std::sync::Arc;

use crate::client::shell;
use crate::daemon::{self, Options};
use crate::model::{Result, text, words};
use crate::platform::env::{NO_PROXY_VARIABLES, PROXY_VARIABLES};
use crate::platform::{Env, Paths, file, os};
use crate::source::Endpoints;
use crate::terminal::output;

const CONFIG: &str = "[default]
region = us-east-1

[profile dev]
region = eu-west-1
aws_access_key_id = ASIASAMPLEDEV0000000
aws_secret_access_key = sample-secret
aws_session_token = sample-token

[profile payments-dev]
region = eu-central-1
aws_access_key_id = ASIASAMPLEPAYDEV0000
aws_secret_access_key = sample-secret
aws_session_token = sample-token

[profile payments-staging]
region = eu-central-1
aws_access_key_id = ASIASAMPLEPAYSTAGE00
aws_secret_access_key = sample-secret
aws_session_token = sample-token

# Invalid on purpose: `credkeep list --all` says why.
[profile prod]
role_arn = arn:aws:iam::123456789012:role/Admin
source_profile = dve
";

const CREDENTIALS: &str = "[default]
aws_access_key_id = AKIASAMPLEDEFAULT000
aws_secret_access_key = sample-secret
";

pub fn serve(options: Options) -> Result<()> {
    let dir = tempfile::Builder::new().prefix("credkeep-sample-").tempdir();
    let dir =
        dir.map_err(|error| file::problem("create a folder in", &std::env::temp_dir(), &error))?;
    file::private_dir(dir.path())?;
    let (own, mut env) = (Env::of_process(), Env::default());
    // `check` asks STS, and goes where the user's own calls would.
    let routing = Endpoints::VARIABLES.into_iter().chain(PROXY_VARIABLES).chain(NO_PROXY_VARIABLES);
    for name in routing.chain(["AWS_CA_BUNDLE", "PATH", "CREDKEEP_LOG"]) {
        own.get_os(name).inspect(|value| env.set(name, value));
    }
    env.set(os::HOME_VARIABLE, dir.path());
    env.set("CREDKEEP_HOME", dir.path());
    env.set("AWS_EC2_METADATA_DISABLED", "true");
    let paths = Arc::new(Paths::new(&env)?);
    file::write(&paths.aws_config, CONFIG.as_bytes(), 0o600)?;
    file::write(&paths.aws_credentials, CREDENTIALS.as_bytes(), 0o600)?;
    let word = |path: &std::path::Path| text::shell_word(&path.to_string_lossy());
    let variables = [
        ("CREDKEEP_HOME", word(dir.path())),
        ("AWS_CONFIG_FILE", word(&paths.aws_config)),
        ("AWS_SHARED_CREDENTIALS_FILE", word(&paths.aws_credentials)),
    ];
    let try_this = words::with_variables(&variables, &word(&shell::own_path()?)) + " process dev";
    let config = paths.aws_config.clone();
    daemon::run(env.into(), paths, options, |_| {
        output::say("Serving made-up keys. In another terminal, try:");
        output::line(try_this);
        output::say(format!(
            "Then try `list --all` or `env dev` in place of `process dev`, or edit {}.",
            config.display()
        ));
        output::say(
            "For the picker, once credkeep is on PATH: put `exec dev` there, which opens a shell. In that, run `credkeep switch`, and the line that it gives you.",
        );
    })
}
