//! `container`: the text that sets a container up, for Docker, Compose and dev containers.

use std::path::Path;

use serde_json::{Value, json};

use crate::model::control::{CONFIG_FILE, Issued, MOUNT_POINT, SOCKET_FILE, TOKEN_FILE};
use crate::model::{Problem, Result, text};
use crate::platform::env::{
    CONTAINER_TOKEN_FILE, CONTAINER_URI, JAVA_CREDENTIALS_FILE, LOOPBACK_HOSTS, NO_PROXY_VARIABLES,
    REGION_VARIABLES,
};

const BINARY_IN_CONTAINER: &str = "/usr/local/bin/credkeep";

const EXAMPLE_IMAGE: &str = "amazon/aws-cli";

pub const RELAY_ADDRESS: &str = "127.0.0.1:27533";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Via {
    /// The container shares the host's network
    Host,
    /// `credkeep relay` listens on the container's loopback
    Relay,
    /// A mounted file that the daemon keeps fresh
    File,
}

pub struct Wishes<'a> {
    pub via: Via,
    pub image: Option<&'a str>,
    pub relay_image: Option<&'a str>,
    /// Containers run in a virtual machine, as under Docker Desktop.
    pub desktop: bool,
    pub own_binary: &'a Path,
}

/// Source and target of a read-only bind mount.
type Mount = (String, &'static str);

pub struct SetUp {
    name: String,
    image: String,
    command: Vec<String>,
    folder: Mount,
    variables: Vec<(&'static str, String)>,
    host_network: bool,
    relay: Option<Relay>,
}

struct Relay {
    image: String,
    binary: Option<Mount>,
    command: Vec<String>,
}

impl SetUp {
    pub fn new(wishes: &Wishes, issued: &Issued) -> Self {
        let Wishes { via, image, relay_image, desktop, .. } = *wishes;
        let region = issued.region.clone().unwrap_or_default();
        let mut variables: Vec<_> = REGION_VARIABLES.map(|name| (name, region.clone())).into();
        if via == Via::File {
            variables.push(("AWS_CONFIG_FILE", format!("{MOUNT_POINT}/{CONFIG_FILE}")));
            // Java v1 reads no other file's credential_process, and no token file.
            variables.push((JAVA_CREDENTIALS_FILE, format!("{MOUNT_POINT}/{CONFIG_FILE}")));
            // No such file: one in the image would win over the config.
            variables
                .push(("AWS_SHARED_CREDENTIALS_FILE", format!("{MOUNT_POINT}/no-credentials")));
        } else {
            let address = if via == Via::Host {
                format!("127.0.0.1:{}", issued.port)
            } else {
                RELAY_ADDRESS.into()
            };
            let path = issued.routes.first().map_or("", |(_, path)| path);
            variables.push((CONTAINER_URI, format!("http://{address}{path}")));
            variables.push((CONTAINER_TOKEN_FILE, format!("{MOUNT_POINT}/{TOKEN_FILE}")));
            variables.extend(NO_PROXY_VARIABLES.map(|name| (name, LOOPBACK_HOSTS.into())));
        }
        let own_binary = !desktop && relay_image.is_none();
        let to = if desktop {
            format!("host.docker.internal:{}", issued.port)
        } else {
            format!("{MOUNT_POINT}/{SOCKET_FILE}")
        };
        let relay = Relay {
            image: relay_image
                .unwrap_or(if own_binary { "debian:stable-slim" } else { "credkeep-relay" })
                .into(),
            binary: Some((wishes.own_binary.to_string_lossy().into(), BINARY_IN_CONTAINER))
                .filter(|_| own_binary),
            command: ["credkeep", "relay", "--listen", RELAY_ADDRESS, "--to", &to]
                .map(Into::into)
                .into(),
        };
        Self {
            name: format!("credkeep-{}", issued.name),
            image: image.unwrap_or(EXAMPLE_IMAGE).into(),
            command: if image.is_none() {
                vec!["sts".into(), "get-caller-identity".into()]
            } else {
                Vec::new()
            },
            folder: (issued.dir.clone().unwrap_or_default().to_string_lossy().into(), MOUNT_POINT),
            variables,
            host_network: via == Via::Host,
            relay: Some(relay).filter(|_| via == Via::Relay),
        }
    }

    /// The relay starts first and owns the network namespace, so it listens before the program asks.
    pub fn docker(&self) -> String {
        let words = |words: &[String]| {
            words.iter().map(|word| text::sh_word(word)).collect::<Vec<_>>().join(" ")
        };
        let mount = |mount: &Mount| format!("--mount {}", text::sh_word(&mount_option(mount)));
        let run = |image: &str, command: &[String], lines: Vec<String>| {
            let last = format!("-- {} {}", text::sh_word(image), words(command));
            format!("{} \\\n  {}\n", lines.join(" \\\n  "), last.trim_end())
        };
        let name = &self.name;
        let sidecar = self.relay.as_ref().map(|relay| {
            // A sidecar that has stopped, or still mounts a revoked folder, is replaced. podman
            // removes none that an app is attached to, so that one gives up only its name.
            let make_way = [
                format!("docker exec {name} credkeep relay --check 2>/dev/null"),
                format!("! docker container inspect {name} >/dev/null 2>&1"),
                format!("docker rm --force {name} >/dev/null"),
                format!("docker rename {name} {name}-replaced-$(date +%s)"),
            ];
            let first = format!(
                "{}\ndocker start {name} >/dev/null 2>&1 || docker run --detach --name {name}",
                make_way.join(" ||\n  ")
            );
            run(
                &relay.image,
                &relay.command,
                [first].into_iter().chain(self.relay_mounts(relay).map(mount)).collect(),
            )
        });
        let mut lines = vec!["docker run --rm".into()];
        lines.extend(self.host_network.then(|| "--network host".into()));
        lines.extend(self.relay.is_some().then(|| format!("--network container:{name}")));
        lines.push(mount(&self.folder));
        lines.extend(
            self.variables.iter().map(|(name, value)| {
                format!("--env {}", text::sh_word(&format!("{name}={value}")))
            }),
        );
        sidecar.unwrap_or_default() + &run(&self.image, &self.command, lines)
    }

    fn relay_mounts<'a>(&'a self, relay: &'a Relay) -> impl Iterator<Item = &'a Mount> {
        [&self.folder].into_iter().chain(&relay.binary)
    }

    pub fn compose(&self) -> String {
        let list = |words: &[String]| {
            format!("[{}]", words.iter().map(|word| scalar(word)).collect::<Vec<_>>().join(", "))
        };
        let volume = |(source, target): &Mount| {
            format!(
                "      - type: bind\n        source: {}\n        target: {target}\n        read_only: true\n",
                scalar(source)
            )
        };
        let mut out = format!("services:\n  app:\n    image: {}\n", scalar(&self.image));
        if !self.command.is_empty() {
            out += &format!("    command: {}\n", list(&self.command));
        }
        if self.host_network {
            out += "    network_mode: host\n";
        } else if self.relay.is_some() {
            out += "    network_mode: service:credkeep-relay\n    depends_on: [credkeep-relay]\n";
        }
        out += &format!("    volumes:\n{}    environment:\n", volume(&self.folder));
        out.extend(
            self.variables.iter().map(|(name, value)| format!("      {name}: {}\n", scalar(value))),
        );
        if let Some(relay) = &self.relay {
            out += "  # This service owns the network, so publish the app's ports here.\n  credkeep-relay:\n";
            out += &format!(
                "    image: {}\n    command: {}\n",
                scalar(&relay.image),
                list(&relay.command)
            );
            out += "    networks:\n      default:\n        aliases: [app]\n    volumes:\n";
            out.extend(self.relay_mounts(relay).map(volume));
        }
        out
    }

    /// Here the relay runs in the container itself.
    pub fn devcontainer(&self, image: Option<&str>) -> Result<Value> {
        let mounts: Vec<_> = [&self.folder]
            .into_iter()
            .chain(self.relay.iter().flat_map(|relay| &relay.binary))
            .collect();
        if let Some((source, _)) = mounts.iter().find(|(source, _)| source.contains("${")) {
            let message =
                format!("{source} holds \"${{\", which devcontainer.json cannot keep as text");
            return Err(Problem::invalid(message, "use a path without it, or --format compose"));
        }
        let mut json = json!({
            "image": image.unwrap_or("debian:stable"),
            "mounts": mounts.into_iter().map(mount_option).collect::<Vec<_>>(),
            "containerEnv": self.variables.iter().map(|(name, value)| (name.to_string(), json!(value))).collect::<serde_json::Map<_, _>>(),
        });
        if self.host_network {
            json["runArgs"] = json!(["--network=host"]);
        }
        if let Some(relay) = &self.relay {
            json["postStartCommand"] =
                relay.command.iter().map(String::as_str).chain(["--background"]).collect();
        }
        Ok(json)
    }
}

/// Docker reads `--mount` as a line of CSV.
fn mount_option((source, target): &Mount) -> String {
    let field = format!("source={source}");
    let field = if field.contains([',', '"', '\n', '\r']) {
        format!("\"{}\"", field.replace('"', "\"\""))
    } else {
        field
    };
    format!("type=bind,{field},target={target},readonly")
}

/// A double-quoted YAML string in which Compose finds no variable.
fn scalar(text: &str) -> String {
    let escape = |c: char| match c {
        '$' => "$$".into(),
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}') => {
            format!("\\u{:04x}", u32::from(c))
        }
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}
