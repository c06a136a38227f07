use base64::prelude::{BASE64_STANDARD, Engine};

use super::presigned::{Kind, Presigned, Request, without_scheme};
use crate::model::{Result, Secret};

/// Print a short-term API key for Bedrock
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep token bedrock dev --region us-west-2")]
pub struct Bedrock {}

impl Presigned for Bedrock {
    fn request(&self) -> Result<Request> {
        let (action, query) = ("bedrock:CallWithBearerToken", [("Action", "CallWithBearerToken")]);
        let mut request = Request::new(Kind::Bedrock, action, "bedrock.amazonaws.com", &query);
        request.method = "POST".into();
        request.seconds = 12 * 3600;
        Ok(request)
    }

    fn token(signed_url: &str) -> Secret {
        let text = format!("{}&Version=1", without_scheme(signed_url));
        Secret::new(format!("bedrock-api-key-{}", BASE64_STANDARD.encode(text)))
    }
}
