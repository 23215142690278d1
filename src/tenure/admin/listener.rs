//! Accepts admin connections, with TLS if it is on, and bounds how many are open and how long each
//! may keep the server waiting.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::http::Request;
use axum::response::Response;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};
use tokio_rustls::TlsAcceptor;

use super::connection_slots::{ConnectionSlot, ConnectionSlots};
use super::context::Admin;
use super::ends::Ends;
use super::{readiness, routes};
use crate::config;
use crate::control::ControlPlane;
use crate::server::Shared;
use crate::system::exec::Descriptor;

/// For a TLS handshake, and for the head of each request. It also ends an idle connection.
const HEAD_TIME: Duration = Duration::from_secs(10);
/// Of one connection. It bounds the head of a request.
const MOST_BUFFER_BYTES: usize = 64 << 10;
/// `accept` can go on failing, as when the process is out of descriptors, and must not spin then.
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

pub struct Listener(TcpListener);

impl Listener {
    /// `None` if it is off, or if the default address is taken.
    pub async fn bind(
        setting: config::Admin,
        inherited: Option<&Descriptor>,
    ) -> Result<Option<Self>> {
        if let Some(socket) = inherited {
            return Ok(Some(Self(TcpListener::from_std(socket.copy()?)?)));
        }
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

    /// For the next binary.
    pub fn copy(&self) -> std::io::Result<Descriptor> {
        self.0.as_fd().try_clone_to_owned().map(Descriptor::of)
    }

    /// Never returns. It answers probes at once, and all else when `plane` has arrived. Until then
    /// it has `first_tls`.
    pub async fn serve(
        self,
        first_tls: Option<Arc<rustls::ServerConfig>>,
        plane: oneshot::Receiver<ControlPlane>,
    ) {
        let (announce, routes) = watch::channel(None);
        tokio::spawn(async move {
            if let Ok(plane) = plane.await {
                let _ = announce.send(Some(Routes::new(plane)));
            }
        });
        let mut connection_slots = ConnectionSlots::default();
        loop {
            let Ok((stream, from)) = self.0.accept().await else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            let Ok(to) = stream.local_addr() else {
                continue;
            };
            let _ = stream.set_nodelay(true);
            connection_slots.make_room().await;
            let connection = Connection {
                routes: routes.clone(),
                ends: Arc::new(Ends::new(from, to)),
                connection_slot: ConnectionSlot::default(),
            };
            // Read for each connection, since a reload may bring a new certificate.
            let tls = match &*routes.borrow() {
                Some(routes) => routes.shared.live().admin_tls.clone(),
                None => first_tls.clone(),
            };
            let connection_slot = connection.connection_slot.clone();
            let task = tokio::spawn(connection.serve(stream, tls.map(TlsAcceptor::from)));
            connection_slots.take(connection_slot, task);
        }
    }
}

/// What there is once the server has its configuration and its policies.
#[derive(Clone)]
struct Routes {
    shared: Arc<Shared>,
    service: TowerToHyperService<Router>,
}

impl Routes {
    fn new(plane: ControlPlane) -> Self {
        Self {
            shared: plane.shared.clone(),
            service: TowerToHyperService::new(routes::router(Admin::new(plane))),
        }
    }
}

#[derive(Clone)]
struct Connection {
    routes: watch::Receiver<Option<Routes>>,
    /// Each request carries these two, for the check of its caller.
    ends: Arc<Ends>,
    connection_slot: ConnectionSlot,
}

impl Connection {
    async fn serve(self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        let Some(tls) = tls else {
            return self.serve_http(stream).await;
        };
        if let Ok(Ok(stream)) = tokio::time::timeout(HEAD_TIME, tls.accept(stream)).await {
            self.serve_http(stream).await;
        }
    }

    async fn serve_http(self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIME)
            .max_buf_size(MOST_BUFFER_BYTES);
        let service = service_fn(move |request| self.clone().answer(request));
        // An error here ends this one connection, and there is nobody to tell.
        let _ = http.serve_connection(TokioIo::new(stream), service).await;
    }

    async fn answer(mut self, mut request: Request<Incoming>) -> Result<Response, Infallible> {
        let path = request.uri().path();
        if !readiness::is_probe(path) {
            // This fails if the start is refused.
            let _ = self.routes.wait_for(Option::is_some).await;
        }
        let Some(routes) = self.routes.borrow().clone() else {
            return Ok(readiness::answer_before_start(path));
        };
        request.extensions_mut().insert(self.ends);
        request.extensions_mut().insert(self.connection_slot);
        routes.service.call(request).await
    }
}
