//! HTTP/1.1 over httparse: only what credential clients use, so that a warm request costs one
//! read and one write. Bodies need a `Content-Length`.

mod connections;
mod socket;

use std::io::Write;
use std::mem::MaybeUninit;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

pub use connections::{Connections, Listener, Peer};
use connections::{Phase, Ticket};

const HEAD_LIMIT: usize = 16 << 10;
const HEADER_COUNT: usize = 64;
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Request<'a> {
    pub method: &'a str,
    pub path: &'a str,
    pub query: &'a str,
    pub body: &'a [u8],
    headers: &'a [httparse::Header<'a>],
}

impl Request<'_> {
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers
            .iter()
            .find(|header| header.name.eq_ignore_ascii_case(name))
            .map(|header| header.value)
    }

    pub fn parameter(&self, name: &str) -> Option<std::borrow::Cow<'_, str>> {
        url::form_urlencoded::parse(self.query.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, value)| value)
    }
}

#[derive(Default)]
pub struct Reply {
    pub bytes: Vec<u8>,
    /// Lines to send after `bytes`, until either side ends.
    pub stream: Option<mpsc::Receiver<String>>,
}

impl Reply {
    fn head(&mut self, status: u16, content_type: &str) {
        let reason =
            ::http::StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
        let reason = reason.unwrap_or_default();
        let _ = write!(
            self.bytes,
            "HTTP/1.1 {status} {reason}\r\nContent-Type: {content_type}\r\nCache-Control: no-store\r\n"
        );
    }

    /// `headers` is whole lines, or nothing.
    pub fn send(&mut self, status: u16, content_type: &str, headers: &str, body: &[u8]) {
        self.head(status, content_type);
        let _ = write!(self.bytes, "{headers}Content-Length: {}\r\n\r\n", body.len());
        self.bytes.extend_from_slice(body);
    }

    pub fn json(&mut self, status: u16, body: &[u8]) {
        self.send(status, "application/json", "", body);
    }

    /// SDKs disagree on the case of these fields, so both are there.
    pub fn error(&mut self, status: u16, code: &str, message: &str) {
        let body =
            serde_json::json!({"code": code, "message": message, "Code": code, "Message": message});
        self.json(status, body.to_string().as_bytes());
    }

    pub fn lines(&mut self, first: &[u8], rest: mpsc::Receiver<String>) {
        self.head(200, "application/x-ndjson");
        self.bytes.extend([b"\r\n", first, b"\n"].concat());
        self.stream = Some(rest);
    }

    fn add_header(&mut self, line: &[u8]) {
        if let Some(end) = self.bytes.iter().position(|byte| *byte == b'\n') {
            self.bytes.splice(end + 1..end + 1, line.iter().copied());
        }
    }

    fn wipe(&mut self) {
        self.bytes.fill(0);
        std::hint::black_box(&mut self.bytes).clear();
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        self.wipe();
    }
}

pub trait Routes: 'static {
    const BODY_LIMIT: usize = 1024;
    /// Whether an answer under way changes nothing, and so may be cut off to make room.
    const READ_ONLY: bool = true;

    async fn answer(&self, request: &Request<'_>, peer: Peer<'_>, reply: &mut Reply);
}

type Refusal = (u16, &'static str, &'static str);

pub struct Parsed<'a> {
    request: Request<'a>,
    length: usize,
    /// The `Connection` header to answer with, and whether to stay open.
    connection: (Option<&'static [u8]>, bool),
}

/// `None` while the request is not whole.
pub fn parse<'a>(
    bytes: &'a [u8],
    headers: &'a mut [MaybeUninit<httparse::Header<'a>>],
    body_limit: usize,
) -> Result<Option<Parsed<'a>>, Refusal> {
    const TOO_LARGE: Refusal =
        (431, "HeadersTooLarge", "request headers may have 16 KiB and 64 fields");
    const MALFORMED: Refusal =
        (400, "BadRequest", "that is not an HTTP/1 request with a Content-Length");
    let mut head = httparse::Request::new(&mut []);
    let head_length = match head.parse_with_uninit_headers(bytes, headers) {
        Ok(httparse::Status::Complete(length)) if length <= HEAD_LIMIT => length,
        Ok(httparse::Status::Partial) if bytes.len() < HEAD_LIMIT => return Ok(None),
        Ok(_) | Err(httparse::Error::TooManyHeaders) => return Err(TOO_LARGE),
        Err(_) => return Err(MALFORMED),
    };
    let (mut body_length, mut keep_alive) = (None, head.version == Some(1));
    for httparse::Header { name, value } in head.headers.iter() {
        if name.eq_ignore_ascii_case("content-length") {
            let length =
                std::str::from_utf8(value).ok().and_then(|text| text.parse::<usize>().ok());
            if body_length.replace(length.ok_or(MALFORMED)?).is_some() {
                return Err(MALFORMED);
            }
        } else if name.eq_ignore_ascii_case("transfer-encoding") {
            return Err(MALFORMED);
        } else if name.eq_ignore_ascii_case("connection") {
            let says = |word: &[u8]| {
                value.split(|b| *b == b',').any(|w| w.trim_ascii().eq_ignore_ascii_case(word))
            };
            keep_alive = (keep_alive || says(b"keep-alive")) && !says(b"close");
        }
    }
    if body_length.is_some_and(|length| length > body_limit) {
        return Err((
            413,
            "BodyTooLarge",
            "a control message may have 1 MiB, and any other body 1 KiB",
        ));
    }
    let length = head_length + body_length.unwrap_or(0);
    let Some(body) = bytes.get(head_length..length) else { return Ok(None) };
    let target = head.path.unwrap_or_default();
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let connection: (Option<&[u8]>, _) = match (keep_alive, head.version) {
        (false, _) => (Some(CLOSE), false),
        (true, Some(0)) => (Some(b"Connection: keep-alive\r\n"), true),
        (true, _) => (None, true),
    };
    let request = Request {
        method: head.method.unwrap_or_default(),
        path,
        query,
        body,
        headers: head.headers,
    };
    Ok(Some(Parsed { request, length, connection }))
}

const CLOSE: &[u8] = b"Connection: close\r\n";

async fn serve<R: Routes>(
    mut socket: socket::Socket,
    ticket: &Ticket,
    routes: &R,
) -> std::io::Result<()> {
    let (mut buffer, mut reply) = (Vec::with_capacity(1024), Reply::default());
    let mut deadline = None;
    let (status, code, message) = loop {
        if buffer.is_empty() {
            deadline = None;
            if socket.read(&mut buffer).await? == 0 {
                return Ok(());
            }
        }
        let mut headers = [const { MaybeUninit::uninit() }; HEADER_COUNT];
        let (length, stay) = match parse(&buffer, &mut headers, R::BODY_LIMIT) {
            Err(refusal) => break refusal,
            Ok(None) => {
                ticket.enter(Phase::Reading);
                let deadline = *deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
                match tokio::time::timeout_at(deadline, socket.read(&mut buffer)).await {
                    Ok(Ok(1..)) => continue,
                    Ok(closed) => return closed.map(drop),
                    Err(_) => {
                        break (408, "RequestTimeout", "a request must arrive whole within 10 s");
                    }
                }
            }
            Ok(Some(Parsed { request, length, connection: (header, stay) })) => {
                ticket.enter(Phase::Answering);
                routes.answer(&request, Peer(socket.fd()), &mut reply).await;
                if request.method == "HEAD" {
                    let head = reply.bytes.windows(4).position(|four| four == b"\r\n\r\n");
                    reply.bytes.truncate(head.map_or(0, |end| end + 4));
                }
                let stay = stay && !ticket.is_closing();
                if let Some(header) = if stay { header } else { Some(CLOSE) } {
                    reply.add_header(header);
                }
                (length, stay)
            }
        };
        ticket.enter(Phase::Writing);
        if !stay && reply.stream.is_none() {
            return socket.write_last(&reply.bytes).await;
        }
        socket.write(&reply.bytes).await?;
        reply.wipe();
        if let Some(lines) = reply.stream.take() {
            ticket.enter(Phase::Streaming);
            return Box::pin(stream(socket, lines)).await;
        }
        buffer.drain(..length);
        deadline = None;
        ticket.enter(Phase::Idle);
    };
    reply.error(status, code, message);
    reply.add_header(CLOSE);
    ticket.enter(Phase::Writing);
    socket.write_last(&reply.bytes).await?;
    Box::pin(socket.linger()).await;
    Ok(())
}

async fn stream(
    mut socket: socket::Socket,
    mut lines: mpsc::Receiver<String>,
) -> std::io::Result<()> {
    let mut ignored = Vec::new();
    loop {
        tokio::select! {
            line = lines.recv() => match line {
                Some(line) => socket.write(format!("{line}\n").as_bytes()).await?,
                None => return Ok(()),
            },
            read = socket.read(&mut ignored) => return read.map(drop),
        }
    }
}
