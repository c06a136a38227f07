use super::presigned::{Kind, Presigned, Request, check_host};
use crate::model::Result;

/// Print the password of an Aurora DSQL cluster
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  credkeep token dsql --host abc.dsql.eu-west-1.on.aws --admin dev"
)]
pub struct Dsql {
    /// The cluster's endpoint
    #[arg(long)]
    host: String,
    /// For the role `admin`, and no other
    #[arg(long)]
    admin: bool,
}

impl Presigned for Dsql {
    fn request(&self) -> Result<Request> {
        check_host(&self.host)?;
        let action = if self.admin { "DbConnectAdmin" } else { "DbConnect" };
        Ok(Request::new(Kind::Dsql, &format!("dsql:{action}"), &self.host, &[("Action", action)]))
    }
}
