//! A geo provider that says what the scenario tells it to, over HTTP or HTTPS, and the lab's own authority.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::{ServerConfig, ServerConnection, StreamOwned, crypto::ring};

use super::seal::scratch;
use super::{GEO, GEO6, Node, OTHER_SERVER, SERVER, eventually};

/// Paths of PEM files: the authority, and a certificate and key for `geo.example` and its addresses.
pub struct Certificates {
    pub authority: String,
    pub certificate: String,
    pub key: String,
    server: Arc<ServerConfig>,
}

pub static CERTIFICATES: LazyLock<Certificates> = LazyLock::new(|| {
    let (authority_key, key) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "lab authority");
    let root = authority.self_signed(&authority_key).unwrap();
    let names = ["geo.example", GEO, GEO6, "1.1.1.1", SERVER, OTHER_SERVER].map(String::from);
    let leaf = CertificateParams::new(names)
        .unwrap()
        .signed_by(&key, &Issuer::new(authority, authority_key))
        .unwrap();
    #[allow(deprecated, reason = "ring is the provider that the product has")]
    let server = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()))
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![leaf.der().clone()], PrivateKeyDer::Pkcs8(key.serialize_der().into()))
        .unwrap();
    Certificates {
        authority: scratch("authority.pem", root.pem()),
        certificate: scratch("certificate.pem", leaf.pem()),
        key: scratch("key.pem", key.serialize_pem()),
        server: Arc::new(server),
    }
});

#[derive(Clone)]
pub enum Reply {
    Country(&'static str),
    /// The status and any headers, then the body.
    Raw(&'static str, String),
    /// Sent as it is. The connection then ends with no word from TLS.
    Bytes(Vec<u8>),
    Hang,
}

#[derive(Clone)]
pub struct Geo(Arc<Mutex<Shared>>);

struct Shared {
    /// To IPv4 and to IPv6 clients.
    replies: [Reply; 2],
    requests: Vec<Instant>,
}

impl Geo {
    /// Port 443 speaks HTTPS.
    pub fn start(node: Node, port: u16, country: &'static str) -> Self {
        let replies = [Reply::Country(country), Reply::Country(country)];
        let geo = Self(Arc::new(Mutex::new(Shared { replies, requests: Vec::new() })));
        let (listener, server) = (node.enter(|| TcpListener::bind(("::", port))).unwrap(), geo.clone());
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let server = server.clone();
                std::thread::spawn(move || server.accept(stream, port == 443));
            }
        });
        geo
    }

    fn accept(&self, stream: TcpStream, secure: bool) -> std::io::Result<()> {
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        stream.set_nodelay(true)?;
        let is_ipv6 = stream.peer_addr()?.ip().to_canonical().is_ipv6();
        if secure {
            let session = ServerConnection::new(CERTIFICATES.server.clone()).unwrap();
            self.serve(StreamOwned::new(session, stream), is_ipv6)
        } else {
            self.serve(stream, is_ipv6)
        }
    }

    fn serve(&self, mut stream: impl Read + Write, is_ipv6: bool) -> std::io::Result<()> {
        for line in BufReader::new(&mut stream).lines() {
            if line?.is_empty() {
                break;
            }
        }
        let reply = {
            let mut shared = self.0.lock().unwrap();
            shared.requests.push(Instant::now());
            shared.replies[usize::from(is_ipv6)].clone()
        };
        let (head, body) = match reply {
            Reply::Country(code) => ("200 OK", format!(r#"{{"ip":"203.0.113.7","country_code":"{code}"}}"#)),
            Reply::Raw(head, body) => (head, body),
            Reply::Bytes(bytes) => return stream.write_all(&bytes).and_then(|()| stream.flush()),
            Reply::Hang => return stream.read(&mut [0]).map(drop),
        };
        stream.write_all(
            format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
        )?;
        stream.flush()
    }

    pub fn says(&self, country: &'static str) {
        self.replies(Reply::Country(country));
    }

    pub fn replies(&self, reply: Reply) {
        self.replies_by_family(reply.clone(), reply);
    }

    pub fn replies_by_family(&self, v4: Reply, v6: Reply) {
        self.0.lock().unwrap().replies = [v4, v6];
    }

    pub fn fails(&self) {
        self.replies(Reply::Raw("500 Internal Server Error", String::new()));
    }

    pub fn requests(&self) -> Vec<Instant> {
        self.0.lock().unwrap().requests.clone()
    }

    /// Waits for this many more requests.
    #[track_caller]
    pub fn is_asked(&self, times: usize) {
        let wanted = self.requests().len() + times;
        eventually("the provider is asked", || self.requests().len() >= wanted);
    }
}
