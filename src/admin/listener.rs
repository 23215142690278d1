//! Accepts admin connections, with TLS if it is on, and bounds how many are open and how long each
//! may keep the server waiting.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::{Extension, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::context::Admin;
use super::routes;
use super::seats::{Seat, Seats};
use crate::config;
use crate::control::ControlPlane;

/// For a TLS handshake, and for the head of each request. It also ends an idle connection.
const HEAD_TIME: Duration = Duration::from_secs(10);
/// Of one connection. It bounds the head of a request.
const MOST_BUFFER_BYTES: usize = 64 << 10;
/// `accept` can go on failing, as when the process is out of descriptors, and must not spin then.
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

pub struct Listener(TcpListener);

impl Listener {
    /// `None` if it is off, or if the default address is taken.
    pub async fn bind(setting: config::Admin) -> Result<Option<Self>> {
        let address = match setting {
            config::Admin::Off => return Ok(None),
            config::Admin::IfFree(address) | config::Admin::At(address) => address,
        };
        match TcpListener::bind(address).await {
            Ok(listener) => Ok(Some(Self(listener))),
            Err(error) if matches!(setting, config::Admin::IfFree(_)) => {
                tracing::warn!(
                    %address,
                    %error,
                    "serving without the admin listener; choose another address with --admin"
                );
                Ok(None)
            }
            Err(error) => Err(error).context(format!("admin.listen: cannot listen on {address}")),
        }
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Never returns.
    pub async fn serve(self, plane: ControlPlane) {
        let shared = plane.shared.clone();
        let router = routes::router(Admin::new(plane));
        let mut seats = Seats::default();
        loop {
            let Ok((stream, from)) = self.0.accept().await else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            seats.make_room().await;
            let seat = Seat::default();
            // Each request carries its address and its seat, for the check of its token.
            let router = router
                .clone()
                .layer(Extension(from))
                .layer(Extension(seat.clone()));
            // Read for each connection, since a reload may bring a new certificate.
            let tls = shared.live().admin_tls.clone().map(TlsAcceptor::from);
            let task = tokio::spawn(serve_connection(stream, tls, router));
            seats.take(seat, task);
        }
    }
}

async fn serve_connection(stream: TcpStream, tls: Option<TlsAcceptor>, router: Router) {
    let Some(tls) = tls else {
        return serve_http(stream, router).await;
    };
    if let Ok(Ok(stream)) = tokio::time::timeout(HEAD_TIME, tls.accept(stream)).await {
        serve_http(stream, router).await;
    }
}

async fn serve_http(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME)
        .max_buf_size(MOST_BUFFER_BYTES);
    // An error here ends this one connection, and there is nobody to tell.
    let _ = http
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
        .await;
}
