use serde_json::{Value, json};

use crate::client::{self, Shell, shell, signer};
use crate::model::control::Target;
use crate::model::registry::Registry;
use crate::model::signer::Via;
use crate::model::token::presigned::Presigned;
use crate::model::token::{Domain, Token, Wanted, bedrock, dsql, elasticache, msk, rds};
use crate::model::{Result, Secret, call};
use crate::person;
use crate::platform::file;
use crate::terminal::output;

const API_GROUP: &str = "client.authentication.k8s.io";

/// Print a token for kubectl, a database, a registry, Kafka or Bedrock
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep token eks --cluster shop dev --kubeconfig\n  credkeep token rds --host db.example.com --port 5432 --user app dev\n  credkeep token codeartifact --domain shop dev"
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
    /// The region of what the token is for
    #[arg(long)]
    region: Option<String>,
}

#[derive(clap::Args)]
struct OfKind<T: clap::Args> {
    #[command(flatten)]
    kind: T,
    #[command(flatten)]
    whose: Whose,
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
    Rds(OfKind<rds::Rds>),
    Dsql(OfKind<dsql::Dsql>),
    Elasticache(OfKind<elasticache::ElastiCache>),
    Msk(OfKind<msk::Msk>),
    Bedrock(OfKind<bedrock::Bedrock>),
    /// Print the password of ECR, for the user AWS
    #[command(after_help = "Example:\n  credkeep token ecr dev --region eu-west-1")]
    Ecr {
        /// That of public.ecr.aws
        #[arg(long, conflicts_with = "region")]
        public: bool,
        #[command(flatten)]
        whose: Whose,
    },
    /// Print the token of a CodeArtifact domain, for pip, uv, npm or cargo
    #[command(after_help = "Example:\n  credkeep token codeartifact --domain shop dev")]
    Codeartifact {
        /// The domain's name
        #[arg(long, value_name = "NAME")]
        domain: String,
        /// The account that has the domain [default: the profile's]
        #[arg(long, value_name = "ACCOUNT")]
        owner: Option<String>,
        #[command(flatten)]
        whose: Whose,
    },
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let token = match args.what {
        What::Eks { cluster, kubeconfig: true, whose } => return user_entry(shell, cluster, whose),
        What::Eks { cluster, whose, .. } => return exec_credential(shell, cluster, whose),
        What::Rds(args) => presigned(shell, args),
        What::Dsql(args) => presigned(shell, args),
        What::Elasticache(args) => presigned(shell, args),
        What::Msk(args) => presigned(shell, args),
        What::Bedrock(args) => presigned(shell, args),
        What::Ecr { public, whose } => {
            value(shell, whose, Wanted::Ecr(public.then(Registry::public)))
        }
        What::Codeartifact { domain: name, owner, whose } => {
            value(shell, whose, Wanted::CodeArtifact(Domain { name, owner }))
        }
    };
    output::raw(format!("{}\n", token?.expose()).as_bytes());
    Ok(())
}

fn presigned<T: clap::Args + Presigned>(shell: &Shell, args: OfKind<T>) -> Result<Secret> {
    let url = value(shell, args.whose, Wanted::Presigned(args.kind.request()?))?;
    Ok(T::token(url.expose()))
}

fn value(shell: &Shell, whose: Whose, wanted: Wanted) -> Result<Secret> {
    Ok(fetch(shell, &shell.program_target(whose.id, whose.region), wanted, true)?.value)
}

pub fn fetch(shell: &Shell, target: &Target, wanted: Wanted, may_ask: bool) -> Result<Token> {
    wanted.check()?;
    let ask = || {
        let (target, wanted, variables) =
            (target.clone(), wanted.clone(), signer::variables(shell));
        client::call(shell, call::Token { target, wanted, variables, is_optional: !may_ask })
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
    // kubectl's `interactive` is only about stdin, which a prompt does not use.
    let token = fetch(shell, &target, Wanted::Eks { cluster }, true)?;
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
    // An IDE has a bare PATH. A link on this one outlasts an upgrade, which its target may not.
    let found = file::find_program("credkeep", search, &shell.paths.home);
    let command = found.map_or_else(shell::own_path, Ok)?.to_string_lossy().into_owned();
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
