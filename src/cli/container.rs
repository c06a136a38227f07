use crate::client::{self, Shell, shell};
use crate::container::{SetUp, Via, Wishes};
use crate::launch::Narrowing;
use crate::model::Result;
use crate::model::call;
use crate::model::control::{Delivery, Issued};
use crate::platform::os;
use crate::terminal::output;

/// Print the set-up for a container that gets one profile; it holds no secret
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep container dev --format compose > compose.yaml\n  credkeep container dev --via file --image my/app"
)]
pub struct Args {
    /// A profile, or another name from `credkeep list`
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
    /// How credentials get in [default: relay on Linux, else file]
    #[arg(long, value_enum)]
    via: Option<Via>,
    /// What to print
    #[arg(long, value_enum, default_value = "docker")]
    format: Format,
    /// The container's region
    #[arg(long)]
    region: Option<String>,
    /// The image to run [default: the AWS CLI's, asking who it is]
    #[arg(long)]
    image: Option<String>,
    /// An image built from docs/examples/relay.Dockerfile, in place of mounting this binary
    #[arg(long, value_name = "IMAGE")]
    relay_image: Option<String>,
    /// Relay to host.docker.internal, as Docker Desktop needs; the default on macOS and Windows
    #[arg(long)]
    desktop: bool,
    /// It is for an agent of this name: read-only unless told more, and `credkeep allow` can widen it
    #[arg(long, value_name = "NAME", value_parser = crate::agent::parse_name)]
    agent: Option<String>,
    #[command(flatten)]
    narrowing: Narrowing,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Docker,
    Compose,
    Devcontainer,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let via = args.via.unwrap_or(if os::RUNS_CONTAINERS { Via::Relay } else { Via::File });
    let delivery = match via {
        Via::Host => Delivery::Host,
        Via::Relay => Delivery::Relay,
        Via::File => Delivery::File,
    };
    let shell = &match &args.agent {
        Some(name) => args.narrowing.apply_to_agent(shell, name)?,
        None => args.narrowing.apply(shell)?,
    };
    let target = shell.target(args.id.clone(), args.region.clone());
    let issued: Issued = client::call(shell, call::Expose { target, delivery })?;
    let wishes = Wishes {
        via,
        image: args.image.as_deref(),
        relay_image: args.relay_image.as_deref(),
        desktop: args.desktop || !os::RUNS_CONTAINERS,
        own_binary: &shell::own_path()?,
    };
    let set_up = SetUp::new(&wishes, &issued);
    match args.format {
        Format::Docker => output::raw(set_up.docker().as_bytes()),
        Format::Compose => output::raw(set_up.compose().as_bytes()),
        Format::Devcontainer => output::json(&set_up.devcontainer(wishes.image)?),
    }
    if via == Via::File {
        output::note(format!(
            "this route keeps credentials in a file, under the runtime folder: {}",
            issued.dir.unwrap_or_default().display()
        ));
    }
    if via == Via::Relay && (wishes.desktop || wishes.relay_image.is_some()) {
        output::note(
            "the relay needs a Linux credkeep in its image; docs/examples/relay.Dockerfile builds one",
        );
    }
    output::note(format!("`credkeep revoke {}` ends the container's access", issued.name));
    Ok(())
}
