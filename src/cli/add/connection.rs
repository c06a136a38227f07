use serde_json::Value;

use super::name_in;
use crate::client::Shell;
use crate::model::plan::Place;
use crate::model::{Problem, Result, Secret, text};
use crate::platform::{file, os, user_file};
use crate::profile::edit;
use crate::settings::connection::{Connection, FIELDS, Origin, SECRET_FIELDS};
use crate::settings::sections::{self, Field, Section};
use crate::store::command;
use crate::store::keys::secret_item;
use crate::terminal::{output, prompt};

/// Add a [connection NAME] section, from flags or, with none, from a JSON object on stdin
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  credkeep add connection billing --role-arn arn:aws:iam::123456789012:role/Billing \\\n    --use-iam --iam-user-access-key env:KEY_ID --iam-user-access-secret file:~/billing.key"
)]
pub struct Args {
    name: String,
    /// The destination role: arn:… or [profile]arn:…
    #[arg(long, value_name = "ARN")]
    role_arn: Option<String>,
    /// The one region for every STS call
    #[arg(long)]
    region: Option<String>,
    /// Start from the SDKs' default chain
    #[arg(long)]
    use_default_sdk_auth: bool,
    /// Have the default chain's identity assume the role
    #[arg(long)]
    default_sdk_assume_role: bool,
    /// Start from an IAM user's keys
    #[arg(long)]
    use_iam: bool,
    /// The access key id, or a file:, env: or keyring: reference
    #[arg(long, value_name = "ID")]
    iam_user_access_key: Option<String>,
    /// A file:, env: or keyring: reference
    #[arg(long, value_name = "REFERENCE")]
    iam_user_access_secret: Option<String>,
    /// Start from an OAuth client
    #[arg(long)]
    use_oauth: bool,
    /// The token endpoint
    #[arg(long, value_name = "URL")]
    oauth_url: Option<String>,
    /// [default: client_credentials]
    #[arg(long, value_name = "TYPE")]
    oauth_grant_type: Option<String>,
    /// The scope to ask for
    #[arg(long, value_name = "SCOPE")]
    oauth_scope: Option<String>,
    /// The client id, or a file:, env: or keyring: reference
    #[arg(long, value_name = "ID")]
    oauth_client_id: Option<String>,
    /// A file:, env: or keyring: reference
    #[arg(long, value_name = "REFERENCE")]
    oauth_client_secret: Option<String>,
    /// Sent with AssumeRole
    #[arg(long, value_name = "ID")]
    external_id: Option<String>,
}

type Fields = Vec<(String, Secret)>;

fn is_literal(value: &str) -> bool {
    matches!(Origin::parse(value), Origin::Literal(_))
}

impl Args {
    fn fields(&self) -> Result<Fields> {
        if [&self.iam_user_access_secret, &self.oauth_client_secret]
            .into_iter()
            .flatten()
            .any(|value| is_literal(value))
        {
            let message =
                "a secret cannot be an argument, where other users and the shell's history see it";
            return Err(Problem::invalid(
                message,
                "give file:PATH, env:NAME or keyring:NAME, or pipe the JSON in",
            ));
        }
        let on = |flag: bool| flag.then(|| "true".to_owned());
        // In the order of FIELDS.
        let values = [
            self.role_arn.clone(),
            self.region.clone(),
            on(self.use_default_sdk_auth),
            on(self.default_sdk_assume_role),
            on(self.use_iam),
            self.iam_user_access_key.clone(),
            self.iam_user_access_secret.clone(),
            on(self.use_oauth),
            self.oauth_url.clone(),
            self.oauth_grant_type.clone(),
            self.oauth_scope.clone(),
            self.oauth_client_id.clone(),
            self.oauth_client_secret.clone(),
            self.external_id.clone(),
        ];
        Ok(FIELDS
            .into_iter()
            .zip(values)
            .filter_map(|(name, value)| Some((name.into(), Secret::new(value?))))
            .collect())
    }
}

fn from_json(text: &str) -> Result<Fields> {
    let hint =
        "pipe in the authentication object, or give flags; see `credkeep add connection --help`";
    let object: serde_json::Map<String, Value> = serde_json::from_str(text).map_err(|error| {
        Problem::invalid(format!("stdin is not a JSON object (line {})", error.line()), hint)
    })?;
    let given = object.into_iter().filter(|(_, value)| !value.is_null() && value != "");
    let field = |(name, value): (String, Value)| {
        let name = FIELDS
            .iter()
            .find(|known| known.eq_ignore_ascii_case(&name))
            .map_or(name, |known| known.to_string());
        let text = match value {
            Value::String(text) => text,
            Value::Array(_) | Value::Object(_) if name != "Region" && FIELDS.contains(&&*name) => {
                let message = format!("{name} is a list or an object");
                return Err(Problem::invalid(message, "give its value as a string"));
            }
            other => other.to_string(),
        };
        Ok((name, Secret::new(text)))
    };
    given.map(field).collect()
}

fn validate(name: &str, fields: &Fields) -> Result<Connection> {
    let place = Place::named("the input");
    let field = |(key, value): &(String, Secret)| Field {
        key: key.clone(),
        value: value.clone(),
        place: place.clone(),
    };
    Connection::read(&Section {
        fields: fields.iter().map(field).collect(),
        ..Section::new(&format!("connection {name}"), place.clone())
    })
}

pub fn add(shell: &Shell, args: &Args) -> Result<()> {
    let (name, path) = (name_in("connection", &args.name)?, &shell.paths.settings);
    let mut fields = args.fields()?;
    let piped = fields.is_empty();
    if piped && shell.on_terminal() {
        return Err(Problem::invalid(
            "the connection has no fields",
            "give flags, or pipe its JSON in; see --help",
        ));
    } else if piped {
        fields = from_json(prompt::read_stdin()?.expose())?;
    }
    let connection = validate(name, &fields)?;
    connection.warnings.iter().for_each(|warning| output::warning(warning.to_string()));
    for origin in connection.origins() {
        if let Origin::File(file) = origin
            && !crate::platform::file::exists(&if file.starts_with('~') {
                shell.paths.expand(file)
            } else {
                file.into()
            })
        {
            output::warning(format!("{file} does not exist, and the connection needs it"));
        }
    }
    if args.role_arn.is_some() && args.use_default_sdk_auth && !args.default_sdk_assume_role {
        output::note("the role is assumed only with --default-sdk-assume-role");
    }
    let _lock = file::wait_for_lock(&shell.paths.settings_lock())?;
    user_file::check_writable(path)?;
    let present = sections::read(&file::read(path)?.unwrap_or_default(), &"".into());
    if present.iter().any(|section| section.is_connection(name)) {
        let hint = format!("run `credkeep remove connection {}` first", text::shell_word(name));
        return Err(Problem::invalid(format!("connection:{name} exists"), hint));
    }

    let is_secret = |key: &str, value: &Secret| {
        piped && SECRET_FIELDS.contains(&key) && is_literal(value.expose())
    };
    let has_secrets = fields.iter().any(|(key, value)| is_secret(key, value));
    let use_keyring = has_secrets && command::is_at_hand(shell)?;
    let (mut section, mut for_keyring) =
        (zeroize::Zeroizing::new(format!("[connection {name}]\n")), Vec::new());
    for (key, value) in &fields {
        let written = match Origin::parse(value.expose()) {
            _ if use_keyring && is_secret(key, value) => {
                for_keyring.push((format!("connection/{name}/{key}"), value));
                Secret::new(format!("keyring:connection/{name}/{key}"))
            }
            // The daemon has another working folder.
            Origin::File(file)
                if SECRET_FIELDS.contains(&&**key)
                    && !file.starts_with('~')
                    && std::path::Path::new(&file).is_relative() =>
            {
                Secret::new(format!("file:{}", shell.folder()?.join(file).display()))
            }
            _ => value.clone(),
        };
        if written.expose().contains(['\r', '\n', '\0'])
            || written.expose().trim() != written.expose()
        {
            let message = format!(
                "{key} has a line break or outer white space, which the settings file cannot keep"
            );
            return Err(Problem::invalid(message, "take it out, or give the secret as file:PATH"));
        }
        section.extend([key, " = ", written.expose(), "\n"]);
    }
    for (item, secret) in for_keyring {
        command::set(shell, &secret_item(&item), secret)?;
    }
    if has_secrets && !use_keyring {
        if os::others_can_read(path) {
            file::set_mode(path, 0o600)?;
        }
        output::warning(format!(
            "there is no OS keyring, so the secrets are in {} as plain text; after `credkeep unlock`, they would go into an encrypted file",
            shell.paths.show(path)
        ));
    }
    user_file::edit(path, |bytes| Ok(Some(edit::append(bytes, &section))))?;
    output::line(format!("added connection:{name}"));
    Ok(())
}
