//! The one HTTP client: bounded replies, and its loan to the AWS SDK.

use std::cell::RefCell;
use std::collections::HashMap;
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::SystemTime;

use aws_smithy_async::time::TimeSource;
use aws_smithy_runtime_api::client::http::{
    HttpClient, HttpConnector, HttpConnectorFuture, HttpConnectorSettings, SharedHttpConnector,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_smithy_runtime_api::client::runtime_components::RuntimeComponents;
use aws_smithy_types::body::SdkBody;
use reqwest::header::HeaderMap;
use tokio::sync::oneshot;

pub use super::transport::Transport;
use super::transport::cannot_start;
use crate::model::step::Upstream;
use crate::model::{Kind, Problem, Result, Time, text};
use crate::platform::{Clock, file, os};

/// In seconds.
const HARMLESS_SKEW: u64 = 60;
const REPLY_LIMIT: usize = 1 << 20;
/// Each holds its own copy of the roots.
const KEPT_CLIENTS: usize = 8;

pub struct Http {
    /// Sent with metadata requests, so that the daemon knows one of its own when it comes back.
    pub instance: String,
    clock: Clock,
    /// With the time at which the bundle was last changed.
    clients: RefCell<HashMap<Transport, (Option<SystemTime>, reqwest::Client)>>,
    skew: Arc<AtomicI64>,
    /// By endpoint URL, since another store's clock says nothing of AWS's.
    skews: RefCell<HashMap<Option<String>, Arc<AtomicI64>>>,
}

/// A server's time, going by its last reply. Requests are signed with it.
#[derive(Clone, Debug)]
pub struct ServerClock {
    own: Clock,
    /// Fixed for the call, so that the SDK sees a new skew and corrects that itself.
    skew_seconds: i64,
}

impl ServerClock {
    pub fn time(&self) -> Time {
        Time::from_millis(
            self.own.now().millis().saturating_sub(self.skew_seconds.saturating_mul(1000)),
        )
    }
}

impl TimeSource for ServerClock {
    fn now(&self) -> SystemTime {
        self.time().into()
    }
}

impl Http {
    pub fn new(clock: Clock) -> Result<Self> {
        let (clients, skew, skews) = Default::default();
        Ok(Self { instance: crate::platform::random::hex(8)?, clock, clients, skew, skews })
    }

    fn skew_of(&self, upstream: &Upstream) -> Arc<AtomicI64> {
        self.skews.borrow_mut().entry(upstream.url.clone()).or_default().clone()
    }

    pub fn clock_of(&self, upstream: &Upstream) -> ServerClock {
        let skew = self.skew_of(upstream).load(Ordering::Relaxed);
        ServerClock {
            own: self.clock.clone(),
            skew_seconds: if skew.unsigned_abs() > HARMLESS_SKEW { skew } else { 0 },
        }
    }

    /// How many seconds this machine was ahead of the `Date` in AWS's last reply.
    pub fn skew_seconds(&self) -> i64 {
        self.skew.load(Ordering::Relaxed)
    }

    pub async fn client(&self, transport: Transport) -> Result<reqwest::Client> {
        let own = transport.clone();
        let changed = file::ask_disk(move || own.changed()).await;
        if let Some((_, client)) = self.clients.borrow().get(&transport).filter(|c| c.0 == changed)
        {
            return Ok(client.clone());
        }
        let own = transport.clone();
        let build = tokio::task::spawn_blocking(move || own.client());
        let client = build.await.map_err(|error| cannot_start(&error))??;
        // Whoever finished first wins, so that calls in flight share one set of roots.
        let mut clients = self.clients.borrow_mut();
        if clients.len() >= KEPT_CLIENTS && !clients.contains_key(&transport) {
            clients.clear();
        }
        let kept = clients.entry(transport).or_insert_with(|| (changed, client.clone()));
        if kept.0 != changed {
            *kept = (changed, client);
        }
        Ok(kept.1.clone())
    }

    pub async fn for_sdk(&self, transport: Transport, upstream: &Upstream) -> Result<Connector> {
        let client = self.client(transport).await?;
        let (clock, skews) = (self.clock.clone(), vec![self.skew.clone(), self.skew_of(upstream)]);
        Ok(Connector { client, clock, skews, headers: HeaderMap::new() })
    }

    /// For a metadata service, whose `Date` says nothing of AWS's clock.
    pub async fn for_metadata(&self, headers: HeaderMap) -> Result<Connector> {
        let client = self.client(Transport::direct()).await?;
        Ok(Connector { client, clock: self.clock.clone(), skews: Vec::new(), headers })
    }
}

type Reply = ::http::Response<Vec<u8>>;

/// The error is the innermost cause, which names no URL and so no secret.
async fn exchange(request: reqwest::RequestBuilder) -> Result<Reply, String> {
    // The system's verifier may wait for the network, in the midst of a handshake.
    if os::HAS_VERIFIER {
        on_own_thread(exchange_here(request)).await
    } else {
        exchange_here(request).await
    }
}

/// The work is dropped when the caller is.
async fn on_own_thread<T: Send + 'static>(
    work: impl Future<Output = Result<T, String>> + Send + 'static,
) -> Result<T, String> {
    let (mut answer, answered) = oneshot::channel();
    let run = move || {
        let result = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let result = runtime.block_on(async {
                    tokio::select! {
                        result = work => result,
                        () = answer.closed() => Err(String::new()),
                    }
                });
                // A look-up of a name may still hang.
                runtime.shutdown_background();
                result
            }
            Err(error) => Err(error.to_string()),
        };
        let _ = answer.send(result);
    };
    std::thread::Builder::new().spawn(run).map_err(|error| error.to_string())?;
    answered.await.map_err(|error| error.to_string())?
}

async fn exchange_here(request: reqwest::RequestBuilder) -> Result<Reply, String> {
    let cause = |error: reqwest::Error| {
        if error.is_timeout() {
            return "no answer in time".to_owned();
        }
        innermost(&error.without_url())
    };
    let mut response = request.send().await.map_err(cause)?;
    let mut reply = Reply::default();
    *reply.status_mut() = response.status();
    *reply.headers_mut() = response.headers().clone();
    while let Some(chunk) = response.chunk().await.map_err(cause)? {
        if reply.body().len() + chunk.len() > REPLY_LIMIT {
            return Err("its reply is larger than 1 MiB".into());
        }
        reply.body_mut().extend_from_slice(&chunk);
    }
    Ok(reply)
}

pub fn innermost(error: &(dyn Error + 'static)) -> String {
    let last = std::iter::successors(Some(error), |&error| error.source()).last();
    text::excerpt(&last.unwrap_or(error).to_string(), 200)
}

pub fn unreachable(service: &str, cause: &str) -> Problem {
    let hint = match cause.contains("certificate") {
        true => "if a proxy signs the traffic, name its CA in ca_bundle or AWS_CA_BUNDLE",
        false => "check the network, the proxy and the endpoint settings; credkeep tries again",
    };
    Problem::new(Kind::Unreachable, format!("{service} is unreachable: {cause}"), hint)
}

/// A call to something that is not an AWS API. The body may hold secrets.
pub async fn send(service: &str, request: reqwest::RequestBuilder) -> Result<(u16, file::Bytes)> {
    let reply = exchange(request).await.map_err(|cause| unreachable(service, &cause))?;
    Ok((reply.status().as_u16(), reply.into_body().into()))
}

/// For a status that says "not now" rather than "no". `said` is the server's reason, if any.
pub fn check_outage(service: &str, status: u16, said: &str) -> Result<()> {
    if !matches!(status, 408 | 429 | 500..) {
        return Ok(());
    }
    Err(unreachable(service, format!("it answered HTTP {status} {said}").trim_end()))
}

/// Lends the client to the AWS SDK.
#[derive(Clone, Debug)]
pub struct Connector {
    client: reqwest::Client,
    clock: Clock,
    skews: Vec<Arc<AtomicI64>>,
    /// Added to each request.
    headers: HeaderMap,
}

impl HttpClient for Connector {
    fn http_connector(
        &self,
        _: &HttpConnectorSettings,
        _: &RuntimeComponents,
    ) -> SharedHttpConnector {
        SharedHttpConnector::new(self.clone())
    }
}

impl HttpConnector for Connector {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let Self { client, clock, skews, headers } = self.clone();
        HttpConnectorFuture::new(async move {
            let (head, body) =
                request.try_into_http1x().map_err(|e| ConnectorError::user(e.into()))?.into_parts();
            let request = client.request(head.method, head.uri.to_string()).headers(head.headers);
            let request = request.headers(headers).body(body.bytes().unwrap_or_default().to_vec());
            let reply =
                exchange(request).await.map_err(|cause| ConnectorError::io(cause.into()))?;
            let date = reply.headers().get("date").map(|date| date.as_bytes());
            let parser = jiff::fmt::rfc2822::DateTimeParser::new();
            if let Some(date) = date.and_then(|date| parser.parse_timestamp(date).ok()) {
                let theirs = Time::from_seconds(date.as_second());
                let ahead = clock.now().seconds().saturating_sub(theirs.seconds());
                skews.iter().for_each(|skew| skew.store(ahead, Ordering::Relaxed));
            }
            HttpResponse::try_from(reply.map(SdkBody::from))
                .map_err(|e| ConnectorError::io(e.into()))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn work_that_blocks_its_thread_leaves_the_event_loop_free() {
        let (release, released) = std::sync::mpsc::channel();
        let limit = std::time::Duration::from_secs(30);
        let work = async move { released.recv_timeout(limit).map_err(|error| error.to_string()) };
        let (result, _) = tokio::join!(on_own_thread(work), async { release.send(7) });
        assert_eq!(result, Ok(7));
    }
}
