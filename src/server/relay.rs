//! Passes connections on to the daemon, from inside a container.

use std::io;
use std::time::Duration;

use http::StatusCode;
use tokio::io::{AsyncReadExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::listener::Stream;
use super::reply::Rejection;
use super::{connection, limits};
use crate::platform::os;

const AT_ONCE: usize = 256;
/// Longer than the daemon keeps an idle connection.
const LONGEST_CONNECTION: Duration = Duration::from_secs(600);

/// `to` is the path of a socket, or HOST:PORT.
pub async fn serve(listener: TcpListener, to: &str) {
    let mut open = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if open.len() < AT_ONCE => match accepted {
                Ok((client, _)) => {
                    open.spawn_local(timeout(LONGEST_CONNECTION, forward(client, to.into())));
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            },
            Some(_) = open.join_next() => {}
        }
    }
}

async fn connect(to: &str) -> io::Result<Box<dyn Stream>> {
    if !to.contains('/') && to.contains(':') {
        return Ok(Box::new(TcpStream::connect(to).await?));
    }
    Ok(Box::new(os::connect(to.as_ref())?))
}

/// Connects anew for each client, which is how it outlives a restart of the daemon.
async fn forward(mut client: TcpStream, to: String) -> io::Result<()> {
    let error = match connect(&to).await {
        Ok(mut daemon) => return copy_bidirectional(&mut client, &mut daemon).await.map(drop),
        Err(error) => error,
    };
    let message = format!(
        "the relay cannot reach the daemon at {to}: {error}; on the host, run `credkeep check` to start it"
    );
    let _request = timeout(limits::PATIENCE, client.read(&mut [0; limits::HEAD_BYTES])).await;
    let refusal = Rejection(StatusCode::SERVICE_UNAVAILABLE, "Unreachable", message);
    connection::refuse(&mut client, Some(refusal)).await
}
