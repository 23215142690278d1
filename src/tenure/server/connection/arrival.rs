//! A connection from the moment that it is accepted until it can take requests.

use std::io;
use std::sync::Arc;

use socket2::Socket;
use tenure_engine::flash::Reads;
use tokio::io::AsyncWriteExt;

use super::{Connection, Ready, Start};
use crate::protocol::Conversation;
use crate::server::link::{Link, Welcome};
use crate::server::stream::Stream;
use crate::server::unsent::Unsent;

pub const TOO_MANY: &[u8] = b"ERROR Too many open connections\r\n";

pub struct Arrival {
    pub socket: Socket,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub link: Link,
    pub welcome: Welcome,
}

impl Arrival {
    /// Fails if the handshake does, or if the connection's tenant has all that it may.
    pub async fn open(self) -> io::Result<Ready> {
        let link = self.link;
        let shared = &link.shared;
        let note_failure = |error: &io::Error| {
            let failures = &shared.handshake_failures;
            failures.note(&link.peer, error, shared.now());
        };
        let opened = Stream::open(self.socket, self.tls).await;
        let mut stream = opened.inspect_err(note_failure)?;
        let scope = match self.welcome {
            Welcome::As(scope) => Some(scope),
            Welcome::MustLogIn => None,
            Welcome::TenantFull => {
                stream.write_all(TOO_MANY).await?;
                stream.shutdown().await?;
                return Err(io::ErrorKind::ConnectionRefused.into());
            }
        };
        shared.peers.note_handshake(&link.peer);
        link.peer.note_batch(link.peer.opened);
        let connection = Box::new(Connection {
            stream,
            conversation: Conversation::new(scope, link.terms()),
            link,
            input: Vec::new(),
            unsent: Unsent::default(),
            unflushed: false,
            place: None,
            reads: Reads::default(),
            has_sent_large: false,
            large_request_began: None,
        });
        Ok(Ready {
            connection,
            start: Start::Read,
        })
    }
}
