//! Accepts admin connections, with TLS if it is on, and bounds their number and their patience.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::{Extension, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;

use super::seats::{Seat, Seats};
use super::{Admin, routes};
use crate::config;
use crate::control::ControlPlane;

/// For a TLS handshake, and for the head of each request. It also ends an idle connection.
const HEAD_TIME: Duration = Duration::from_secs(10);

pub struct Listener(TcpListener);

impl Listener {
    /// `None` if it is off, or if the default address is taken.
    pub async fn bind(setting: config::Admin) -> Result<Option<Self>> {
        let (address, optional) = match setting {
            config::Admin::Off => return Ok(None),
            config::Admin::IfFree(address) => (address, true),
            config::Admin::At(address) => (address, false),
        };
        match TcpListener::bind(address).await {
            Err(error) if optional => {
                tracing::warn!(%address, %error, "serving without the admin listener; choose another address with --admin");
                Ok(None)
            }
            bound => Ok(Some(Self(bound.with_context(|| {
                format!("admin.listen: cannot listen on {address}")
            })?))),
        }
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }

    pub async fn serve(self, plane: ControlPlane) {
        let shared = plane.shared.clone();
        let router = routes::router(Admin::new(plane));
        let mut seats = Seats::default();
        loop {
            let Ok((stream, from)) = self.0.accept().await else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            seats.make_room().await;
            let seat = Seat::default();
            let router = router
                .clone()
                .layer(Extension(from))
                .layer(Extension(seat.clone()));
            let tls = shared.live().admin_tls.clone();
            let task = tokio::spawn(async move {
                match tls.map(tokio_rustls::TlsAcceptor::from) {
                    None => converse(stream, router).await,
                    Some(tls) => {
                        if let Ok(Ok(stream)) =
                            tokio::time::timeout(HEAD_TIME, tls.accept(stream)).await
                        {
                            converse(stream, router).await;
                        }
                    }
                }
            });
            seats.take(seat, task);
        }
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME)
        .max_buf_size(64 << 10);
    let _ = http
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
        .await;
}
