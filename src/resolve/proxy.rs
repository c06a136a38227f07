//! Which proxy a URL goes through, as Python reads the variables and the system's settings.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};
use url::Url;
use wildmatch::WildMatch;

use crate::model::{Problem, Result, Secret};
use crate::platform::Env;
use crate::platform::os::{self, SystemProxy};

const SCHEMES: [&str; 6] = ["http", "https", "socks4", "socks4a", "socks5", "socks5h"];

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub enum Proxies {
    #[default]
    None,
    /// Read at each call, since they change with the network.
    OfSystem,
    /// A URL may hold a password.
    OfVariables { http: Option<Secret>, https: Option<Secret>, no_proxy: String },
}

impl Proxies {
    /// Any `*_proxy` variable turns the system's settings off. Names count in any case, but the
    /// lower wins, even when it is empty.
    pub fn of(env: &Env) -> Self {
        let mut set = BTreeMap::new();
        for only_lower in [false, true] {
            for (name, value) in env.iter().filter(|it| !only_lower || it.0.ends_with("_proxy")) {
                let Some(scheme) =
                    name.to_ascii_lowercase().strip_suffix("_proxy").map(String::from)
                else {
                    continue;
                };
                match value.to_str().filter(|value| !value.is_empty()) {
                    Some(value) => drop(set.insert(scheme, value)),
                    None if only_lower => drop(set.remove(&scheme)),
                    None => {}
                }
            }
        }
        if set.is_empty() {
            return Self::OfSystem;
        }
        let of = |scheme| {
            set.get(scheme).or(set.get("all")).map(|it| Secret::new(with_scheme(it, "http")))
        };
        let no_proxy = set.get("no").copied().unwrap_or_default().to_ascii_lowercase();
        Self::OfVariables { http: of("http"), https: of("https"), no_proxy }
    }

    /// A call must not go straight out because its proxy has a slip.
    pub fn check(&self, is_for_http: bool) -> Result<()> {
        let Self::OfVariables { http, https, .. } = self else { return Ok(()) };
        let (proxy, name) = if is_for_http { (http, "HTTP_PROXY") } else { (https, "HTTPS_PROXY") };
        let is_known = |url: Url| SCHEMES.contains(&url.scheme());
        if proxy.iter().all(|url| Url::parse(url.expose()).is_ok_and(is_known)) {
            return Ok(());
        }
        let message =
            format!("a proxy variable is not a URL of a proxy: {name}, or else ALL_PROXY");
        Err(Problem::failed(message, "write it as http://HOST:PORT or socks5://HOST:PORT"))
    }

    pub fn for_url(&self, url: &Url) -> Option<String> {
        match self {
            Self::None => None,
            Self::OfSystem => of_system(&os::system_proxy()?, url),
            Self::OfVariables { no_proxy, .. } if is_in_no_proxy(no_proxy, url) => None,
            Self::OfVariables { http, https, .. } => {
                let proxy = if url.scheme() == "https" { https } else { http };
                proxy.as_ref().map(|it| it.expose().into())
            }
        }
    }
}

fn with_scheme(address: &str, scheme: &str) -> String {
    match address.contains("://") {
        true => address.into(),
        false => format!("{scheme}://{}", address.trim_start_matches("//")),
    }
}

/// The host alone, and with the port if the URL has one.
fn names_of(url: &Url) -> [String; 2] {
    let host = url.host_str().unwrap_or_default();
    [host.into(), url.port().map_or(host.into(), |port| format!("{host}:{port}"))]
}

fn address_of(url: &Url) -> Option<IpAddr> {
    url.host_str()?.trim_matches(['[', ']']).parse().ok()
}

/// Beyond Python, it takes a network, and `*` among other entries, as curl and Go do.
fn is_in_no_proxy(list: &str, url: &Url) -> bool {
    let (names, address) = (names_of(url), address_of(url));
    let entries = list.split(',').map(|entry| entry.trim().trim_start_matches('.'));
    entries.filter(|entry| !entry.is_empty()).any(|entry| {
        let network = entry.parse().or(entry.parse::<IpAddr>().map(IpNet::from)).ok();
        entry == "*"
            || names.iter().any(|name| name == entry || name.ends_with(&format!(".{entry}")))
            || network.zip(address).is_some_and(|(network, address)| network.contains(&address))
    })
}

fn of_system(system: &SystemProxy, url: &Url) -> Option<String> {
    if system.exceptions.iter().any(|it| is_exception(&it.trim().to_ascii_lowercase(), url)) {
        return None;
    }
    let servers = system.servers.trim();
    if !servers.contains(['=', ';']) {
        return (!servers.is_empty()).then(|| with_scheme(servers, "http"));
    }
    let pairs = || servers.split(';').filter_map(|pair| pair.trim().split_once('='));
    let address = |scheme| pairs().rfind(|it| it.0 == scheme && !it.1.is_empty()).map(|it| it.1);
    // `https=` says which URLs it is for. The proxy itself speaks plain HTTP.
    let own = address(url.scheme()).map(|it| with_scheme(it, "http"));
    own.or_else(|| Some(with_scheme(address("socks")?, "socks4")))
}

fn is_exception(exception: &str, url: &Url) -> bool {
    let names = names_of(url);
    match (short_network(exception), address_of(url)) {
        _ if exception == "<local>" => !names[0].contains('.'),
        (Some(network), Some(IpAddr::V4(address))) => network.contains(&address),
        _ => names.iter().any(|name| WildMatch::new(exception).matches(name)),
    }
}

/// macOS writes a network as `169.254/16`, or as `10.1`.
fn short_network(text: &str) -> Option<Ipv4Net> {
    let (start, bits) =
        text.split_once('/').map_or((text, None), |(start, bits)| (start, Some(bits)));
    let (mut octets, mut length) = ([0; 4], 0);
    for (index, part) in start.split('.').enumerate() {
        *octets.get_mut(index)? = part.parse().ok()?;
        length += 8;
    }
    Ipv4Net::new(Ipv4Addr::from(octets), bits.map_or(Some(length), |it| it.parse().ok())?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const STS: &str = "https://sts.eu-west-1.amazonaws.com";

    fn by_system(servers: &str, exceptions: &[&str], url: &str) -> Option<String> {
        let exceptions = exceptions.iter().map(ToString::to_string).collect();
        of_system(&SystemProxy { servers: servers.into(), exceptions }, &url.parse().unwrap())
    }

    #[test]
    fn a_systems_proxy_speaks_plain_http_unless_it_says_otherwise() {
        for (servers, proxy) in [
            ("p:8080", Some("http://p:8080")),
            ("http=a:1;https=b:2", Some("http://b:2")),
            ("http=a:1; https=https://b:2;", Some("https://b:2")),
            ("http=a:1;socks=s:3", Some("socks4://s:3")),
            ("http=a:1", None),
            ("", None),
        ] {
            assert_eq!(by_system(servers, &[], STS).as_deref(), proxy, "{servers}");
        }
    }

    #[test]
    fn a_systems_exceptions_go_straight() {
        for (exception, straight, proxied) in [
            (" *.AmazonAWS.com", STS, "https://amazonaws.com.test"),
            ("sts.*.amazonaws.com", STS, "https://oidc.eu-west-1.amazonaws.com"),
            ("<local>", "http://minio:9000", STS),
            ("169.254/16", "http://169.254.0.9", "http://169.255.0.9"),
            ("10.1", "http://10.1.2.3:9000", "http://10.11.2.3"),
            ("192.168.*", "http://192.168.0.1", "http://192.169.0.1"),
        ] {
            assert_eq!(by_system("p:1", &[exception], straight), None, "{exception}");
            assert!(by_system("p:1", &[exception, "", "0/33"], proxied).is_some(), "{exception}");
        }
    }

    #[test]
    fn any_proxy_variable_turns_the_systems_settings_off() {
        let is_system = |pair| Proxies::of(&Env::of(&[pair])) == Proxies::OfSystem;
        assert!(is_system(("https_proxy", "")) && is_system(("PROXY", "p:1")));
        assert!(!is_system(("NO_PROXY", "x")) && !is_system(("ftp_proxy", "p:1")));
    }

    #[test]
    fn a_slip_stops_only_the_calls_that_would_go_by_it() {
        for slip in ["socks://p:1/", "htp://p:1", "http://u:p#w@p:1"] {
            let proxies = Proxies::of(&Env::of(&[("https_proxy", slip)]));
            assert!(proxies.check(false).is_err() && proxies.check(true).is_ok(), "{slip}");
        }
    }

    #[test]
    fn no_proxy_takes_networks_and_either_form_of_an_ipv6_address() {
        let has = |list, url: &str| is_in_no_proxy(list, &url.parse().unwrap());
        assert!(has("x, 10.0.0.0/8", "http://10.2.3.4:1") && !has("10.0.0.0/8", "http://11.0.0.1"));
        assert!(["::1", "[::1]", "[::1]:9"].into_iter().all(|list| has(list, "http://[::1]:9")));
        assert!(has(".amazonaws.com", STS) && !has("aws.com,,.", STS));
    }
}
