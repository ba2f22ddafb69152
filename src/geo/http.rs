//! One HTTP request on a new connection of the probe's own. Proxy variables are ignored.

use std::error::Error;
use std::io::{self, Read};
use std::sync::Arc;

use futures::future::{Either, select};
use http_body_util::{BodyExt, Empty};
use hyper::body::Bytes;
use hyper::{Request, Response, header};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, client::Resumption, crypto::ring};

use super::Provider;

const LARGEST_REPLY: usize = 64 << 10;

pub fn tls_with_system_roots() -> Result<TlsConnector, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        return Err("this host has no root certificates; install ca-certificates".into());
    }
    // ring has no post-quantum key exchange, which a question about our own address does not need.
    #[allow(deprecated)]
    let builder = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    // A resumed session would tell the provider that two exits are one user.
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config).into())
}

pub async fn get(
    provider: &Provider,
    stream: TcpStream,
    tls: Option<TlsConnector>,
) -> Result<Response<Vec<u8>>, String> {
    let Some(tls) = tls else { return exchange(provider, Box::new(stream)).await };
    let name = ServerName::try_from(provider.host().to_string()).map_err(|error| error.to_string())?;
    let stream = tls.connect(name, stream).await.map_err(|error| format!("TLS: {error}"))?;
    exchange(provider, Box::new(stream)).await
}

trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

async fn exchange(provider: &Provider, stream: Box<dyn Stream>) -> Result<Response<Vec<u8>>, String> {
    let failed = |error: hyper::Error| format!("HTTP: {error}");
    let request = Request::get(provider.target())
        .header(header::HOST, provider.authority())
        .header(header::USER_AGENT, "dezhban")
        .header(header::ACCEPT, "application/json, text/plain")
        .header(header::CONNECTION, "close")
        .body(Empty::<Bytes>::new())
        .map_err(|error| error.to_string())?;
    let mut client = hyper::client::conn::http1::Builder::new();
    client.max_buf_size(LARGEST_REPLY).title_case_headers(true);
    let (mut sender, connection) = client.handshake(TokioIo::new(stream)).await.map_err(failed)?;
    let reply = Box::pin(async move {
        let (head, mut body) = sender.send_request(request).await.map_err(failed)?.into_parts();
        let is_delimited = [header::CONTENT_LENGTH, header::TRANSFER_ENCODING]
            .iter()
            .any(|name| head.headers.contains_key(name));
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            match frame {
                Ok(frame) => bytes.extend(frame.into_data().unwrap_or_default()),
                // Many servers end TLS without a word. A reply that was cut short names no country.
                Err(error) if !is_delimited && is_abrupt_end(&error) => break,
                Err(error) => return Err(failed(error)),
            }
            within_limit(&bytes)?;
        }
        Ok(Response::from_parts(head, unpacked(bytes)?))
    });
    match select(reply, connection).await {
        Either::Left((reply, _)) => reply,
        Either::Right((_closed, reply)) => reply.await,
    }
}

fn is_abrupt_end(error: &hyper::Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::UnexpectedEof)
}

fn within_limit(body: &[u8]) -> Result<(), String> {
    if body.len() > LARGEST_REPLY {
        return Err(format!("the reply is over the limit of {} KiB", LARGEST_REPLY >> 10));
    }
    Ok(())
}

/// Some servers compress though no one has asked them to.
fn unpacked(body: Vec<u8>) -> Result<Vec<u8>, String> {
    const GZIP: [u8; 2] = [0x1f, 0x8b];
    if !body.starts_with(&GZIP) {
        return Ok(body);
    }
    let mut plain = Vec::new();
    let mut decoder = flate2::read::GzDecoder::new(body.as_slice()).take(LARGEST_REPLY as u64 + 1);
    decoder.read_to_end(&mut plain).map_err(|error| format!("gzip: {error}"))?;
    within_limit(&plain)?;
    Ok(plain)
}
