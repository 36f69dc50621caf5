//! Where Redis is, and how long to wait for it.

use std::fmt;
use std::time::Duration;

use redis::io::tcp::TcpSettings;
use redis::{ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, TlsCertificates};

use crate::Error;

const HOUR: Duration = Duration::from_secs(3600);

/// The Redis or Valkey server, or cluster, that replicas keep their limits in.
///
/// ```no_run
/// use adapter_axum::{Guard, RedisOptions, policy};
///
/// let redis = RedisOptions::new("redis://127.0.0.1:6379")?.prefix("forge");
/// let guard = Guard::builder(policy::Builder::from_env()).redis(redis).build()?;
/// # Ok::<(), adapter_axum::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct RedisOptions {
    pub(super) nodes: Vec<ConnectionInfo>,
    pub(super) prefix: String,
    pub(super) timeout: Duration,
    pub(super) lease: Duration,
    root_certificates: Option<Vec<u8>>,
    identity: Option<ClientTlsConfig>,
}

impl RedisOptions {
    /// Takes `redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]`, `rediss://` for TLS, or `unix:///PATH`.
    ///
    /// A cluster is recognised from any of its nodes. Name several, joined by commas, so that the
    /// guard can connect while one is down. An error never repeats the URL.
    pub fn new(url: &str) -> Result<Self, Error> {
        let nodes = split(url).iter().map(|url| node(url.trim())).collect::<Result<_, _>>();
        Ok(Self {
            nodes: nodes.map_err(|cause| Error::setup(format!("the Redis URL is not valid: {cause}")))?,
            prefix: "guard".to_owned(),
            timeout: Duration::from_millis(200),
            lease: Duration::from_secs(15),
            root_certificates: None,
            identity: None,
        })
    }

    /// What every key starts with; `guard` by default. Replicas share limits if they share this.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// How long a request waits for Redis before the local table decides; 200 ms by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// How long a dead replica's requests stay in the concurrency limits; 15 s by default.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }

    /// Trusts these PEM certificates in place of the system's.
    pub fn root_certificates(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { root_certificates: Some(pem.into()), ..self }
    }

    /// Shows this PEM certificate to a server that asks for one.
    pub fn client_certificate(self, certificate: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        let identity = ClientTlsConfig { client_cert: certificate.into(), client_key: key.into() };
        Self { identity: Some(identity), ..self }
    }

    pub(super) fn check(&self) -> Result<(), &'static str> {
        if self.prefix.is_empty() || self.prefix.contains(['{', '}']) {
            Err("the key prefix must not be empty or hold braces")
        } else if !(Duration::from_millis(1)..=HOUR).contains(&self.timeout) {
            Err("the timeout must be from 1 ms to 1 h")
        } else if !(Duration::from_secs(1)..=HOUR).contains(&self.lease) {
            Err("the lease must be from 1 s to 1 h")
        } else if self.certificates().is_some() && !self.uses_tls() {
            Err("certificates need a rediss:// URL")
        } else if self.root_certificates.as_deref().is_some_and(holds_no_certificate) {
            Err("the root certificates hold no PEM certificate")
        } else if self.identity.as_ref().is_some_and(|identity| holds_no_certificate(&identity.client_cert)) {
            Err("the client certificate is not in PEM")
        } else {
            Ok(())
        }
    }

    pub(super) fn uses_tls(&self) -> bool {
        self.nodes.iter().any(|node| matches!(node.addr(), ConnectionAddr::TcpTls { .. }))
    }

    pub(super) fn certificates(&self) -> Option<TlsCertificates> {
        let (root_cert, client_tls) = (self.root_certificates.clone(), self.identity.clone());
        (root_cert.is_some() || client_tls.is_some()).then_some(TlsCertificates { client_tls, root_cert })
    }

    pub(super) fn address(&self) -> String {
        self.nodes.iter().map(|node| node.addr().to_string()).collect::<Vec<_>>().join(",")
    }

    /// An error as one line without the password: a server may quote the command that it rejects.
    pub(super) fn redact(&self, error: &dyn fmt::Display) -> String {
        let passwords = self.nodes.iter().filter_map(|node| node.redis_settings().password());
        let text = passwords.fold(error.to_string(), |text, password| text.replace(password, "<password>"));
        // A long argument is quoted only in part.
        let text = text.split(", with args beginning with").next().unwrap_or_default();
        text.chars().map(|c| if c.is_control() { ' ' } else { c }).take(300).collect()
    }
}

impl fmt::Debug for RedisOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisOptions")
            .field("address", &self.address())
            .field("prefix", &self.prefix)
            .field("timeout", &self.timeout)
            .field("lease", &self.lease)
            .finish_non_exhaustive()
    }
}

fn holds_no_certificate(pem: &[u8]) -> bool {
    !String::from_utf8_lossy(pem).contains("-----BEGIN CERTIFICATE-----")
}

/// A comma that no scheme follows is part of a password.
fn split(list: &str) -> Vec<String> {
    let mut urls: Vec<String> = Vec::new();
    for piece in list.split(',') {
        match urls.last_mut() {
            Some(url) if !piece.contains("://") => url.extend([",", piece]),
            _ => urls.push(piece.to_owned()),
        }
    }
    urls
}

fn node(url: &str) -> Result<ConnectionInfo, &'static str> {
    const FORM: &str = "expected redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], rediss://… or unix:///PATH";
    // Otherwise the start of such a password could be read as a host or port, and be logged.
    let after_scheme = url.split_once("://").ok_or(FORM)?.1;
    if after_scheme
        .split_once(['/', '?', '#'])
        .is_some_and(|(host, rest)| !host.is_empty() && rest.contains('@'))
    {
        return Err("write /, ? and # in a password as %2F, %3F and %23");
    }
    let node = url.into_connection_info().map_err(|_| FORM)?;
    match (node.addr(), node.redis_settings().username(), node.redis_settings().password()) {
        (ConnectionAddr::TcpTls { insecure: true, .. }, ..) => {
            Err("#insecure is not supported; give the server's root certificate")
        }
        (ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. }, ..) if host.contains(',') => {
            Err("each node of a list needs its own redis://")
        }
        (_, Some(_), None) | (.., Some("")) => {
            Err("a password follows a colon, as in redis://:PASSWORD@HOST")
        }
        _ => Ok(node.set_tcp_settings(tcp_settings())),
    }
}

pub(super) fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_and_shown_without_their_password() {
        for (url, address, password) in [
            ("redis://:hunter2@localhost", "localhost:6379", "hunter2"),
            ("valkeys://me:hunter2%2F@127.0.0.1:7000/3", "127.0.0.1:7000", "hunter2/"),
            (
                "redis://:hun,ter2@localhost:1, redis://:hun,ter2@localhost:2",
                "localhost:1,localhost:2",
                "hun,ter2",
            ),
            ("unix:///run/redis.sock?pass=hunter2", "/run/redis.sock", "hunter2"),
        ] {
            let options = RedisOptions::new(url).unwrap();
            assert_eq!(options.address(), address);
            assert_eq!(options.nodes[0].redis_settings().password(), Some(password));
            assert!(!format!("{options:?}").contains("ter2"));
            assert_eq!(options.redact(&format!("no\n{password}")), "no <password>");
        }
    }

    #[test]
    fn a_bad_url_is_explained_and_never_repeated() {
        for (url, advice) in [
            ("", "expected redis://"),
            ("hunter2@localhost:6379", "expected redis://"),
            ("http://:hunter2@localhost", "expected redis://"),
            ("redis://:hunter2@localhost:99999", "expected redis://"),
            ("redis://:hunter2@localhost/first", "expected redis://"),
            ("redis://hunter2:12#34@localhost", "%23"),
            ("redis://hunter2@localhost", "follows a colon"),
            ("redis://:hunter2@one,two", "its own redis://"),
            ("rediss://:hunter2@localhost#insecure", "root certificate"),
        ] {
            let error = RedisOptions::new(url).unwrap_err().to_string();
            assert!(error.contains(advice) && !error.contains("hunter2"), "{url}: {error}");
        }
    }

    #[test]
    fn options_that_cannot_work_are_refused() {
        let options = |url| RedisOptions::new(url).unwrap();
        let plain = || options("redis://localhost");
        for (options, advice) in [
            (plain().prefix("{site}"), "braces"),
            (plain().timeout(Duration::ZERO), "timeout"),
            (plain().lease(Duration::MAX), "lease"),
            (plain().root_certificates("x"), "rediss://"),
            (options("rediss://localhost").root_certificates("x"), "PEM"),
        ] {
            assert!(options.check().unwrap_err().contains(advice), "{advice}");
        }
    }
}
