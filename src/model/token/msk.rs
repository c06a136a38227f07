use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::presigned::{Kind, Presigned, REGION, Request};
use crate::model::{Result, Secret, VERSION};

const ACTION: &str = "kafka-cluster:Connect";

/// Print the SASL/OAUTHBEARER token of the MSK clusters in a region
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep token msk dev --region eu-west-1")]
pub struct Msk {}

impl Presigned for Msk {
    fn request(&self) -> Result<Request> {
        let host = format!("kafka.{REGION}.amazonaws.com");
        Ok(Request::new(Kind::Msk, ACTION, &host, &[("Action", ACTION)]))
    }

    fn token(signed_url: &str) -> Secret {
        let url = format!("{signed_url}&User-Agent=credkeep%2F{VERSION}");
        Secret::new(BASE64_URL_SAFE_NO_PAD.encode(url))
    }
}
