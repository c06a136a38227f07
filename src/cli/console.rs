use crate::client::{Shell, signer};
use crate::launch::Narrowing;
use crate::model::step::Command;
use crate::model::{Id, Kind, Problem, Result, Secret, call, console, route};
use crate::person::{Person, browser, picker};
use crate::terminal::output;

/// Open the AWS console as a profile
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep console dev\n  credkeep console prod s3 --read-only\n  credkeep console dev --print"
)]
pub struct Args {
    /// A profile [default: AWS_PROFILE, else this folder's choice, this shell's, or default]
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
    /// A service, as s3, or a URL of the console
    #[arg(value_name = "SERVICE-OR-URL")]
    place: Option<String>,
    /// The region to show
    #[arg(long)]
    region: Option<String>,
    /// Print the link, which is a secret, and open no browser
    #[arg(long)]
    print: bool,
    /// The current code of the MFA device
    #[arg(long, value_name = "CODE")]
    mfa_code: Option<String>,
    #[command(flatten)]
    narrowing: Narrowing,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let chosen = shell.settings()?.console_browser.filter(|_| !args.print).transpose()?;
    if !args.print
        && chosen.is_none()
        && shell.env.get("BROWSER").is_none()
        && browser::is_over_ssh(shell)
    {
        let hint = "use --print, and open the link on your own machine";
        return Err(Problem::invalid("over SSH there is no browser to open", hint));
    }
    let (id, link) = link(shell, &args)?;
    picker::confirm(shell, "Open the console as", [&id])?;
    signer::note_unless_it_signs(shell, &id);
    if args.print {
        output::line(link.expose());
        output::note(format!("for 15 minutes, whoever has this link can sign in as {id}"));
        return Ok(());
    }
    browser::hand_over(shell, link, |url| {
        let is_started = match &chosen {
            Some(line) => browser::start(shell, &filled(line, &id, url)).is_ok(),
            None => browser::open(shell, url),
        };
        let hint = "name it in BROWSER or the setting console_browser, or use --print";
        is_started.then_some(()).ok_or(Problem::failed("the browser cannot be started", hint))
    })?;
    output::say(format!("opened the console as {id}"));
    Ok(())
}

fn link(shell: &Shell, args: &Args) -> Result<(Id, Secret)> {
    let shell = &args.narrowing.apply(shell)?;
    let target = shell.target(None, args.region.clone());
    let ask = |id: Option<&String>, place: Option<&String>| {
        let mut target = target.clone();
        target.id = id.cloned();
        let call =
            |mfa_code| call::Console { target: target.clone(), place: place.cloned(), mfa_code };
        let person = Person { shell, asked_to_log_in: false, browser: &Default::default() };
        person.assist(&target, args.mfa_code.as_deref(), call)
    };
    match (&args.id, &args.place) {
        (Some(word), None) if console::is_url(word) => ask(None, Some(word)),
        (Some(word), None) if console::is_service(word) => match ask(Some(word), None) {
            Err(problem) if problem.kind == Kind::UnknownId => ask(None, Some(word)),
            answer => answer,
        },
        (id, place) => {
            picker::if_none_is_named(shell, id.clone(), |id| ask(id.as_ref(), place.as_ref()))
        }
    }
}

/// The id becomes a word that is safe in a path, a URL or an option, and that no other id has.
fn filled(line: &Command, id: &Id, url: &str) -> Command {
    let whole = route::escape(id.as_str());
    let bare =
        whole.strip_prefix("profile.").filter(|it| !it.contains('.') && !it.starts_with('-'));
    let fill = |word: &Secret| {
        Secret::new(word.expose().replace("{id}", bare.unwrap_or(&whole)).replace("{url}", url))
    };
    let has_url = line.arguments.iter().any(|word| word.expose().contains("{url}"));
    let arguments = line.arguments.iter().map(fill).chain((!has_url).then(|| Secret::new(url)));
    Command { arguments: arguments.collect(), ..line.clone() }
}
