//! The two ends of an admin connection, and whose the far one is.

use std::net::SocketAddr;

use anyhow::Result;
use tokio::sync::OnceCell;

use crate::control::on_own_thread;
use crate::system::socket_owner;

pub struct Ends {
    pub from: SocketAddr,
    to: SocketAddr,
    is_from_owner: OnceCell<bool>,
}

impl Ends {
    pub fn new(from: SocketAddr, to: SocketAddr) -> Self {
        Self {
            from,
            to,
            is_from_owner: OnceCell::new(),
        }
    }

    /// Whether root or the server's own user has made the connection.
    pub async fn is_from_owner(&self) -> Result<bool> {
        let Self { from, to, .. } = *self;
        let search = move || {
            let user = socket_owner::user_of(from, to);
            Ok(user.is_some_and(socket_owner::is_root_or_self))
        };
        let found = self
            .is_from_owner
            .get_or_try_init(|| on_own_thread("admin", search));
        found.await.copied()
    }
}
