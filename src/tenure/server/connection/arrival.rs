//! A connection from the moment that it is accepted until it can take requests, and its way to the next binary.

use std::io;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use socket2::Socket;
use tenure_engine::flash::Reads;
use tokio::io::AsyncWriteExt;

use super::{Connection, Ready, Start};
use crate::protocol::{Conversation, SavedConversation};
use crate::server::handed::{HandedConnection, HandedLogin};
use crate::server::link::{Link, Welcome};
use crate::server::stream::Stream;
use crate::server::unsent::Unsent;
use crate::system::exec::Descriptor;

pub const TOO_MANY: &[u8] = b"ERROR Too many open connections\r\n";

pub struct Arrival {
    pub socket: Socket,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub link: Link,
    pub welcome: Welcome,
    /// If the last binary has had it: where they had got to, and the input that is yet to be answered.
    pub resumed: Option<(SavedConversation, Vec<u8>)>,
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
        let mut connection = Box::new(Connection {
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
        let mut start = Start::Read;
        if let Some((conversation, input)) = self.resumed {
            connection.conversation.resume(&conversation);
            connection.input = input;
            start = Start::Resume;
        }
        Ok(Ready { connection, start })
    }
}

impl Ready {
    /// `None` if it has to end instead.
    pub fn hand_on(self) -> Option<HandedConnection> {
        let Connection {
            stream,
            link,
            conversation,
            input,
            ..
        } = *self.connection;
        let directory = link.shared.cache.directory();
        if link.is_revoked(&directory) {
            return None;
        }
        let login = match conversation.scope() {
            Some(scope) => Some(HandedLogin::of(
                &directory.principal(scope)?.spec.name,
                &link.shared.live(),
            )?),
            None => None,
        };
        let listener_policy = &link.peer.listener_policy;
        Some(HandedConnection {
            socket: Descriptor::of(stream.into_plain_socket()?),
            listener: listener_policy.label.to_string(),
            listeners_tenant: listener_policy.tenant.clone(),
            login,
            conversation: conversation.to_save()?,
            input: BASE64_STANDARD.encode(input),
        })
    }
}
