//! A small STS on loopback. It refuses an unknown key, an unknown role and a bad session name.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, SystemTime};

pub const USER_KEY: &str = "AKIAIOSFODNN7EXAMPLE";
pub const ACCOUNT: &str = "123456789012";
const ROLES: [&str; 2] = ["first", "second"];

type Fields = HashMap<String, String>;
/// The status and the code of an error.
type Refusal = (u16, &'static str);

struct Identity {
    arn: String,
    token: Option<String>,
}

/// Who each access key belongs to.
struct Keys(HashMap<String, Identity>);

pub fn role_arn(name: &str) -> String {
    format!("arn:aws:iam::{ACCOUNT}:role/{name}")
}

/// Serves until the test process ends, and returns its URL.
pub fn start() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let user = Identity { arn: format!("arn:aws:iam::{ACCOUNT}:user/alice"), token: None };
    let keys = Arc::new(Mutex::new(Keys(HashMap::from([(USER_KEY.to_owned(), user)]))));
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let keys = Arc::clone(&keys);
            thread::spawn(move || serve(stream, &keys));
        }
    });
    url
}

fn serve(mut stream: TcpStream, keys: &Mutex<Keys>) -> io::Result<()> {
    let (headers, form) = read_request(&stream)?;
    let (status, body) = match keys.lock().unwrap().answer(&headers, &form) {
        Ok(body) => (200, body),
        Err((status, code)) => {
            (status, format!("<ErrorResponse><Error><Code>{code}</Code></Error></ErrorResponse>"))
        }
    };
    let head = format!("HTTP/1.1 {status} \r\nConnection: close\r\nContent-Type: text/xml");
    write!(stream, "{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

fn read_request(stream: &TcpStream) -> io::Result<(Fields, Fields)> {
    let mut reader = BufReader::new(stream);
    let mut headers = Fields::new();
    for line in reader.by_ref().lines().skip(1) {
        let line = line?;
        let Some((name, value)) = line.split_once(':') else { break };
        headers.insert(name.to_lowercase(), value.trim().to_owned());
    }
    let mut body = vec![0; field(&headers, "content-length").parse().unwrap_or(0)];
    reader.read_exact(&mut body)?;
    Ok((headers, url::form_urlencoded::parse(&body).into_owned().collect()))
}

fn field<'a>(fields: &'a Fields, name: &str) -> &'a str {
    fields.get(name).map_or("", String::as_str)
}

impl Keys {
    fn answer(&mut self, headers: &Fields, form: &Fields) -> Result<String, Refusal> {
        let caller = self.signer(headers).ok_or((403, "InvalidClientTokenId"))?;
        let action = field(form, "Action");
        let result = match action {
            "GetCallerIdentity" => format!("<Arn>{}</Arn><Account>{ACCOUNT}</Account>", caller.arn),
            "AssumeRole" => self.assume_role(form)?,
            _ => return Err((400, "InvalidAction")),
        };
        Ok(format!(
            "<{action}Response><{action}Result>{result}</{action}Result></{action}Response>"
        ))
    }

    fn signer(&self, headers: &Fields) -> Option<&Identity> {
        let scope = field(headers, "authorization").strip_prefix("AWS4-HMAC-SHA256 Credential=")?;
        let identity = self.0.get(scope.split_once('/')?.0)?;
        (identity.token.as_ref() == headers.get("x-amz-security-token")).then_some(identity)
    }

    fn assume_role(&mut self, form: &Fields) -> Result<String, Refusal> {
        let session = field(form, "RoleSessionName");
        let is_allowed = |it: char| it.is_ascii_alphanumeric() || "_+=,.@-".contains(it);
        if !(2..=64).contains(&session.len()) || !session.chars().all(is_allowed) {
            return Err((400, "ValidationError"));
        }
        let role = ROLES.iter().find(|name| role_arn(name) == field(form, "RoleArn"));
        let role = role.ok_or((403, "AccessDenied"))?;

        let key = format!("ASIA{:016}", self.0.len());
        let token = format!("token-of-{key}");
        let arn = format!("arn:aws:sts::{ACCOUNT}:assumed-role/{role}/{session}");
        #[allow(
            clippy::disallowed_methods,
            reason = "the binary under test runs on the real clock"
        )]
        let expiry = humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_hours(1));
        let result = format!(
            "<Credentials>\
               <AccessKeyId>{key}</AccessKeyId><SecretAccessKey>secret</SecretAccessKey>\
               <SessionToken>{token}</SessionToken><Expiration>{expiry}</Expiration>\
             </Credentials>\
             <AssumedRoleUser>\
               <Arn>{arn}</Arn><AssumedRoleId>AROAEXAMPLE:{session}</AssumedRoleId>\
             </AssumedRoleUser>"
        );
        self.0.insert(key, Identity { arn, token: Some(token) });
        Ok(result)
    }
}
