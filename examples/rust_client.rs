//! An unmodified Rust program: it asks STS who it is, by aws-config's default chain.
//!
//! ```sh
//! credkeep exec dev -- cargo run --example rust_client
//! ```

use aws_config::BehaviorVersion;

use aws_smithy_http_client::tls::{Provider, rustls_provider::CryptoMode};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    #[allow(deprecated, reason = "the TLS provider that the rest of the project links")]
    let tls = Provider::Rustls(CryptoMode::Ring);
    let config = aws_config::defaults(BehaviorVersion::latest())
        .http_client(aws_smithy_http_client::Builder::new().tls_provider(tls).build_https())
        .load()
        .await;
    let identity = aws_sdk_sts::Client::new(&config).get_caller_identity().send().await?;
    println!("{}", serde_json::json!({"Arn": identity.arn, "Account": identity.account}));
    Ok(())
}
