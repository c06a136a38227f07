use std::process::ExitCode;

use super::exit_code;
use crate::client::{self, Shell, shell, start};
use crate::daemon;
use crate::model::Result;
use crate::model::call;
use crate::model::control::Started;
use crate::platform::env::{NO_PROXY_VARIABLES, PROXY_VARIABLES};
use crate::platform::file;
use crate::platform::state::Stored;
use crate::service::{Init, Installed, Launch};
use crate::source::Endpoints;
use crate::terminal::output;

/// Keep the daemon running under systemd or launchd, or start it at logon on Windows
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  credkeep service install\n  credkeep service install --print")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write the units, and hand the running daemon's port over to the service
    #[command(after_help = "Example:\n  credkeep service install")]
    Install {
        /// Print the units, and install nothing
        #[arg(long)]
        print: bool,
        /// With --print: whose units [default: this system's]
        #[arg(long = "for", value_enum, value_name = "INIT", requires = "print")]
        init: Option<Init>,
    },
    /// Stop the service, and remove its units
    #[command(after_help = "Example:\n  credkeep service uninstall")]
    Uninstall,
    /// Say whether it is installed and running; exits 0 only if both
    #[command(after_help = "Example:\n  credkeep service status")]
    Status,
}

pub fn run(shell: &Shell, args: Args) -> Result<ExitCode> {
    match args.action {
        Action::Install { print: true, init } => {
            let system = init.unwrap_or(Init::native(&shell.env)).system();
            let files = system.files(&shell.env, &shell.paths, &launch(shell)?)?;
            for (path, content) in &files {
                // An XML file can have nothing before its declaration.
                if files.len() > 1 {
                    output::line(format!("# {}", path.display()))
                } else {
                    output::say(path.to_string_lossy())
                }
                output::raw(content.as_bytes());
            }
        }
        Action::Install { .. } => install(shell)?,
        Action::Uninstall => uninstall(shell)?,
        Action::Status => return status(shell).map(exit_code),
    }
    Ok(ExitCode::SUCCESS)
}

/// Only variables that say where things are. A URL that could hold a password is left out.
fn launch(shell: &Shell) -> Result<Launch> {
    let (env, paths) = (&shell.env, &shell.paths);
    let text = |path: &std::path::Path| path.to_string_lossy().into_owned();
    let mut variables = vec![
        ("AWS_CONFIG_FILE", text(&paths.aws_config)),
        ("AWS_SHARED_CREDENTIALS_FILE", text(&paths.aws_credentials)),
    ];
    variables.extend(
        env.get("CREDKEEP_HOME").and(paths.state.parent()).map(|dir| ("CREDKEEP_HOME", text(dir))),
    );
    let places = [
        "PATH",
        "XDG_CONFIG_HOME",
        "XDG_STATE_HOME",
        "AWS_CA_BUNDLE",
        "AWS_LOGIN_CACHE_DIRECTORY",
        "AWS_EC2_METADATA_DISABLED",
        "AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE",
        "AWS_USE_FIPS_ENDPOINT",
        "AWS_USE_DUALSTACK_ENDPOINT",
        "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS",
        "REQUESTS_CA_BUNDLE",
        "SSL_CERT_FILE",
        "SSL_CERT_DIR",
    ];
    variables.extend(
        places
            .into_iter()
            .chain(NO_PROXY_VARIABLES)
            .filter_map(|name| Some((name, env.get(name)?.into()))),
    );
    let urls = PROXY_VARIABLES.into_iter().chain(["AWS_EC2_METADATA_SERVICE_ENDPOINT"]);
    for (name, url) in
        urls.chain(Endpoints::VARIABLES).filter_map(|name| Some((name, env.get(name)?)))
    {
        match url.contains(['@', '?']) {
            true => output::warning(format!(
                "{name} may hold a password, so it is left out; give it to the service yourself"
            )),
            false => variables.push((name, url.into())),
        }
    }
    Ok(Launch { binary: text(&shell::own_path()?), variables, port: daemon::reserve_port(paths)? })
}

pub fn install(shell: &Shell) -> Result<()> {
    let system = Init::native(&shell.env).system();
    let was_installed = Installed::load(&shell.paths)?.is_present();
    let units = system.files(&shell.env, &shell.paths, &launch(shell)?)?;
    units.iter().try_for_each(|(path, content)| file::write(path, content.as_bytes(), 0o600))?;
    let installed = Installed { files: units.into_iter().map(|(path, _)| path).collect() };
    // The running daemon is stopped only once the init system has shown that it is there.
    let mut was_running = false;
    let handed_over = system.reread().and_then(|()| installed.save(&shell.paths)).and_then(|()| {
        if system.awaits_login() {
            output::note(
                "the service starts at your next login at the desktop; until then, the daemon starts on demand",
            );
            return Ok(());
        }
        was_running = client::stop(shell)?;
        system.enable(&installed.files)
    });
    if let Err(problem) = handed_over {
        if !was_installed {
            let _ = system.disable();
            installed.files.iter().try_for_each(|path| file::remove(path))?;
            let _ = system.reread();
        } else if was_running {
            system.release_port();
        }
        if was_running && let Err(problem) = start::on_demand() {
            output::warning(format!("the daemon is stopped: {problem}"));
        }
        return Err(problem);
    }
    installed
        .files
        .iter()
        .for_each(|path| output::line(format!("installed {}", shell.paths.show(path))));
    Ok(())
}

fn uninstall(shell: &Shell) -> Result<()> {
    let installed = Installed::load(&shell.paths)?;
    let system = installed.system();
    if installed.files.is_empty() {
        output::say("no service is installed");
        return Ok(());
    }
    system.disable().unwrap_or_else(|problem| output::warning(problem.message));
    if !system.supervises() {
        client::stop(shell)?;
    }
    for path in &installed.files {
        file::remove(path)?;
        output::line(format!("removed {}", shell.paths.show(path)));
    }
    let _ = system.reread();
    file::remove(&Installed::path(&shell.paths))
}

fn status(shell: &Shell) -> Result<bool> {
    let installed = Installed::load(&shell.paths)?;
    if !installed.is_present() {
        output::line("not installed; `credkeep service install` installs it");
        return Ok(false);
    }
    installed
        .files
        .iter()
        .for_each(|path| output::line(format!("installed {}", shell.paths.show(path))));
    let ask = |mut connection: client::ControlClient| {
        connection.call(shell, &call::Status { folder: None }, client::PROMPTLY)
    };
    let running = client::connect(shell)?.map(ask).transpose()?;
    output::line(match &running {
        Some(it) if it.started == Started::Service => {
            format!("running on 127.0.0.1:{} (pid {})", it.port, it.pid)
        }
        Some(_) => "not running: another daemon is; `credkeep stop` makes way".into(),
        None => "not running; the next command that needs it starts it".into(),
    });
    Ok(running.is_some_and(|it| it.started == Started::Service))
}
