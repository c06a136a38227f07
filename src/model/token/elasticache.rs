use super::is_name;
use super::presigned::{Kind, Presigned, Request};
use crate::model::{Problem, Result};

/// Print the password of an ElastiCache user that has IAM authentication
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep token elasticache --cache carts --user app dev")]
pub struct ElastiCache {
    /// The replication group or the serverless cache, and not its endpoint
    #[arg(long, value_name = "NAME")]
    cache: String,
    /// The user's id
    #[arg(long)]
    user: String,
    /// The cache is a serverless one
    #[arg(long)]
    serverless: bool,
}

impl Presigned for ElastiCache {
    fn request(&self) -> Result<Request> {
        if !is_name(&self.cache, 63) || self.cache.contains(['.', '_']) {
            let hint = "give its name, of letters, digits or - and not its endpoint or ARN";
            return Err(Problem::invalid("that is not a cache's name", hint));
        }
        if !is_name(&self.user, 255) {
            let hint = "give its id, of letters, digits or - and not its ARN";
            return Err(Problem::invalid("that is not an ElastiCache user's id", hint));
        }
        // The service keeps both names in small letters.
        let user = self.user.to_ascii_lowercase();
        let mut query = vec![("Action", "connect"), ("User", &user)];
        query.extend(self.serverless.then_some(("ResourceType", "ServerlessCache")));
        Ok(Request::new(Kind::ElastiCache, "elasticache:Connect", &self.cache, &query))
    }
}
