use super::presigned::{Kind, Presigned, Request, check_host};
use crate::model::{Problem, Result};

/// Print the password of an RDS database that takes IAM authentication
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  credkeep token rds --host db.example.com --port 5432 --user app dev"
)]
pub struct Rds {
    /// The database's endpoint
    #[arg(long)]
    host: String,
    /// Its port
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// The database's user
    #[arg(long)]
    user: String,
}

impl Presigned for Rds {
    fn request(&self) -> Result<Request> {
        let Self { host, port, user } = self;
        check_host(host)?;
        if user.is_empty() || user.contains(char::is_control) {
            let message = "that is not a database user's name";
            return Err(Problem::invalid(message, "give it on one line"));
        }
        let query = [("Action", "connect"), ("DBUser", user)];
        Ok(Request::new(Kind::Rds, "rds-db:connect", &format!("{host}:{port}"), &query))
    }
}
