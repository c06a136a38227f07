//! The program under `credkeep exec`: this test binary again, as a client of the real Rust SDK.
//!
//! For each line that it reads, it asks STS who it is, with a new client that has nothing cached.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::{env, thread};

use aws_config::ecs::EcsCredentialsProvider;
use aws_config::provider_config::ProviderConfig;
use aws_config::{BehaviorVersion, Region};
use aws_sdk_sts::error::DisplayErrorContext;

use crate::PATIENCE;
use crate::home::Home;

/// Set for the copy of the test binary that is to be the program.
pub const MARK: &str = "MAIN_JOB_PROGRAM";
/// The SDK's default chain, as an unmodified program has it.
pub const BY_CHAIN: &str = "chain";
/// Nothing but the URL and the token that the program was started with.
pub const BY_URL: &str = "url";
/// Tells an answer from what the test harness prints.
const ANSWER: &str = "answer: ";

pub struct Program {
    child: Child,
    answers: Receiver<String>,
}

impl Program {
    /// Runs `test` again, which must call `main` when it finds `MARK`.
    pub fn start(home: &Home, id: &str, test: &str) -> Self {
        let mut child = home
            .credkeep(&["exec", id, "--"])
            .arg(env::current_exe().unwrap())
            .args(["--exact", test, "--nocapture"])
            .env(MARK, "1")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let (sender, answers) = mpsc::channel();
        thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                if let Some((_, answer)) = line.split_once(ANSWER) {
                    sender.send(answer.to_owned()).ok();
                }
            }
        });
        Self { child, answers }
    }

    /// The ARN that it signs as, or "error: " and why.
    pub fn who(&mut self, way: &str) -> String {
        writeln!(self.child.stdin.as_mut().unwrap(), "{way}").expect("the program has ended");
        self.answers.recv_timeout(PATIENCE).expect("the program gave no answer")
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

pub fn main() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    for way in io::stdin().lines() {
        println!("{ANSWER}{}", runtime.block_on(ask_sts(&way.unwrap())));
    }
}

async fn ask_sts(way: &str) -> String {
    let http = aws_smithy_http_client::Builder::new().build_http();
    let mut loader = aws_config::defaults(BehaviorVersion::latest())
        .region(Region::new("us-east-1"))
        .http_client(http.clone());
    if way == BY_URL {
        let config = ProviderConfig::without_region().with_http_client(http);
        let provider = EcsCredentialsProvider::builder().configure(&config).build();
        loader = loader.credentials_provider(provider);
    }
    match aws_sdk_sts::Client::new(&loader.load().await).get_caller_identity().send().await {
        Ok(identity) => identity.arn.unwrap(),
        Err(error) => format!("error: {}", DisplayErrorContext(error)),
    }
}
