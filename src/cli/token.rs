use serde_json::{Value, json};

use crate::client::{self, Shell, shell, signer};
use crate::model::control::Target;
use crate::model::registry::Registry;
use crate::model::signer::Via;
use crate::model::token::{Token, Wanted};
use crate::model::{Result, call};
use crate::person;
use crate::platform::file;
use crate::terminal::output;

const API_GROUP: &str = "client.authentication.k8s.io";

/// Print a token for kubectl, a database or a container registry
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep token eks --cluster shop dev --kubeconfig\n  credkeep token rds --host db.example.com --port 5432 --user app dev\n  credkeep token ecr dev"
)]
pub struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Args)]
struct Whose {
    /// A profile [default: who signs in this shell, else this folder's choice]
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
    /// The region of the cluster, database or registry
    #[arg(long)]
    region: Option<String>,
}

#[derive(clap::Subcommand)]
enum What {
    /// Print kubectl's ExecCredential for an EKS cluster
    #[command(after_help = "Example:\n  credkeep token eks --cluster shop dev --kubeconfig")]
    Eks {
        #[arg(long, value_name = "NAME")]
        cluster: String,
        /// Print the `user` entry that has kubectl run this
        #[arg(long)]
        kubeconfig: bool,
        #[command(flatten)]
        whose: Whose,
    },
    /// Print the password of an RDS database that takes IAM authentication
    #[command(
        after_help = "Example:\n  credkeep token rds --host db.example.com --port 5432 --user app dev"
    )]
    Rds {
        #[arg(long)]
        host: String,
        #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
        port: u16,
        #[arg(long)]
        user: String,
        #[command(flatten)]
        whose: Whose,
    },
    /// Print the password of ECR, for the user AWS
    #[command(after_help = "Example:\n  credkeep token ecr dev --region eu-west-1")]
    Ecr {
        /// That of public.ecr.aws
        #[arg(long, conflicts_with = "region")]
        public: bool,
        #[command(flatten)]
        whose: Whose,
    },
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let (whose, wanted) = match args.what {
        What::Eks { cluster, kubeconfig: true, whose } => return user_entry(shell, cluster, whose),
        What::Eks { cluster, whose, .. } => return exec_credential(shell, cluster, whose),
        What::Rds { host, port, user, whose } => (whose, Wanted::Rds { host, port, user }),
        What::Ecr { public, whose } => (whose, Wanted::Ecr(public.then(Registry::public))),
    };
    let token = fetch(shell, &shell.program_target(whose.id, whose.region), wanted, true)?;
    output::raw(format!("{}\n", token.value.expose()).as_bytes());
    Ok(())
}

pub fn fetch(shell: &Shell, target: &Target, wanted: Wanted, may_ask: bool) -> Result<Token> {
    wanted.check()?;
    let ask = || {
        let (target, wanted, variables) =
            (target.clone(), wanted.clone(), signer::variables(shell));
        client::call(shell, call::Token { target, wanted, variables })
    };
    // A code is for the id that the daemon has taken.
    let login = || {
        let signer = signer::who_signs(shell).ok().filter(|it| it.via != Via::DefaultProfile);
        let id = target.id.clone().or_else(|| Some(signer?.id?.as_str().into()));
        Target { id, ..target.clone() }
    };
    if may_ask { person::for_program(shell, login, ask) } else { ask() }
}

fn exec_credential(shell: &Shell, cluster: String, whose: Whose) -> Result<()> {
    let given = shell.actual.get("KUBERNETES_EXEC_INFO");
    let info: Value = given.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    let known = ["v1", "v1beta1", "v1alpha1"].map(|version| format!("{API_GROUP}/{version}"));
    let version = known.iter().find(|known| info["apiVersion"] == **known).unwrap_or_else(|| {
        given.inspect(|_| {
            output::warning("KUBERNETES_EXEC_INFO has no known apiVersion, so this is v1beta1")
        });
        &known[1]
    });
    let target = shell.program_target(whose.id, whose.region);
    let token =
        fetch(shell, &target, Wanted::Eks { cluster }, info["spec"]["interactive"] != false)?;
    output::json_line(&json!({
        "kind": "ExecCredential",
        "apiVersion": version,
        "spec": {},
        "status": {"expirationTimestamp": token.expires, "token": token.value},
    }));
    Ok(())
}

/// It pins only what is given, so one with no id follows the workspace.
fn user_entry(shell: &Shell, cluster: String, whose: Whose) -> Result<()> {
    Wanted::Eks { cluster: cluster.clone() }.check()?;
    let search = shell.env.get_os("PATH").unwrap_or_default();
    let command = match file::find_program("credkeep", search, &shell.paths.home) {
        Some(_) => "credkeep".into(),
        None => shell::own_path()?.to_string_lossy().into_owned(),
    };
    let mut words = vec!["token".into(), "eks".into(), format!("--cluster={cluster}")];
    words.extend(whose.region.map(|region| format!("--region={region}")));
    words.extend(whose.id.into_iter().flat_map(|id| ["--".into(), id]));
    // JSON is YAML.
    let (command, words) = (json!(command), json!(words));
    output::raw(
        format!(
            "- name: credkeep-{cluster}
  user:
    exec:
      apiVersion: {API_GROUP}/v1
      command: {command}
      args: {words}
      interactiveMode: IfAvailable
"
        )
        .as_bytes(),
    );
    output::note("put this under `users:` in the kubeconfig, and name it as a context's user");
    Ok(())
}
