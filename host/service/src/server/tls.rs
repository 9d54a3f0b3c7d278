//! HTTPS, with a certificate that is read again when it has been renewed.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_model::error::{Cause, Result};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};
use tokio_rustls::server::TlsStream;

use crate::error::ServeError;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

type Content = [Result<Vec<u8>, String>; 2];

pub struct Certificate {
    /// The chain's file and the key's.
    files: [PathBuf; 2],
    /// What they held at the last look.
    seen: (Content, Instant),
    acceptor: TlsAcceptor,
}

/// Yields the connections that have shaken hands, so that a slow client holds up no other.
pub struct Listener {
    connections: mpsc::Receiver<(TlsStream<TcpStream>, SocketAddr)>,
    address: SocketAddr,
}

impl Certificate {
    pub fn load(chain: PathBuf, key: PathBuf) -> Result<Self> {
        let files = [chain, key];
        let content = read(&files);
        Ok(Self { acceptor: acceptor(&files, &content)?, files, seen: (content, Instant::now()) })
    }

    pub(super) fn on(mut self, mut plain: TcpListener) -> Result<Listener> {
        let ((sender, connections), address) = (mpsc::channel(64), plain.local_addr()?);
        tokio::spawn(async move {
            loop {
                let (stream, peer) = axum::serve::Listener::accept(&mut plain).await;
                self.renew_if_changed();
                let (handshake, sender) = (self.acceptor.accept(stream), sender.clone());
                tokio::spawn(async move {
                    if let Ok(Ok(stream)) = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await
                    {
                        _ = sender.send((stream, peer)).await;
                    }
                });
            }
        });
        Ok(Listener { connections, address })
    }

    fn renew_if_changed(&mut self) {
        if self.seen.1.elapsed() < LOOK_INTERVAL {
            return;
        }
        let (before, _) = std::mem::replace(&mut self.seen, (read(&self.files), Instant::now()));
        match (before != self.seen.0).then(|| acceptor(&self.files, &self.seen.0)) {
            Some(Ok(renewed)) => {
                tracing::info!("the renewed certificate takes over");
                self.acceptor = renewed;
            }
            Some(Err(error)) => tracing::warn!("the old certificate goes on: {error}"),
            None => {}
        }
    }
}

fn read(files: &[PathBuf; 2]) -> Content {
    files
        .each_ref()
        .map(|file| std::fs::read(file).map_err(|error| format!("{}: {error}", file.display())))
}

fn acceptor([chain, key]: &[PathBuf; 2], content: &Content) -> Result<TlsAcceptor, ServeError> {
    let build = || -> Result<_, Cause> {
        let [chain, key] = content.clone();
        let chain = CertificateDer::pem_slice_iter(&chain?).collect::<Result<_, _>>()?;
        let builder =
            ServerConfig::builder_with_provider(crypto::aws_lc_rs::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions()?.with_no_client_auth();
        Ok(Arc::new(builder.with_single_cert(chain, PrivateKeyDer::from_pem_slice(&key?)?)?).into())
    };
    build().map_err(|error| ServeError::BadCertificate {
        chain: chain.clone(),
        key: key.clone(),
        problem: error.to_string(),
    })
}

impl axum::serve::Listener for Listener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        match self.connections.recv().await {
            Some(connection) => connection,
            None => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        Ok(self.address)
    }
}
