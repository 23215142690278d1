//! What comes before a text command is executed: logins, and lines or values that are too long.
//!
//! The text protocol has no login command. A client sends a `set` of any key, with the value
//! `<user> <password>`.

use tenure_engine::cache::{Mode, Scope};

use super::request::{Command, Data, Request};
use crate::protocol::exchange::{Exchange, LoginOutcome};
use crate::protocol::pause::{Flow, Pause};

#[derive(PartialEq, Eq)]
pub enum Screening {
    /// Nothing more is to be done for the request.
    Answered,
    /// The request is to be executed.
    Passed,
}

impl Exchange<'_, '_, '_> {
    #[cold]
    pub(super) fn screen(&mut self, request: &Request) -> Result<Screening, Pause> {
        if request.command == Command::Overlong {
            self.out.line("CLIENT_ERROR line too long");
            return Err(Pause::Close);
        }
        if let Data::TooLarge(bytes) = request.data {
            self.state.bytes_to_skip = bytes;
        }

        let set_value = match (request.command, request.data) {
            (Command::Store(Mode::Set), Data::Value(value)) => Some(value),
            _ => None,
        };
        if let Some((user, password)) = set_value.and_then(user_and_password)
            && self.is_login_by(user)
        {
            self.text_login(user, password)?;
            return Ok(Screening::Answered);
        }
        if self.state.scope.is_some() {
            return Ok(Screening::Passed);
        }

        // The client has to log in, and this was not a login.
        let line = match set_value {
            Some(_) => "CLIENT_ERROR bad authentication token format",
            None if matches!(request.data, Data::TooLarge(_)) => "CLIENT_ERROR auth token too long",
            None if request.name == b"quit" => return Err(Pause::Close),
            None => "CLIENT_ERROR unauthenticated",
        };
        self.out.line(line);
        Ok(Screening::Answered)
    }

    /// Whether a `set` that has the form of a login is one. Where none is required, it may be an
    /// ordinary write of a value with a space in it.
    fn is_login_by(&self, user: &[u8]) -> bool {
        match self.state.scope {
            None => true,
            Some(Scope::Shared) => self.state.first_command && self.host.has_user(user),
            Some(Scope::Tenant { .. }) => false,
        }
    }

    fn text_login(&mut self, user: &[u8], password: &[u8]) -> Flow {
        match self.login(user, password)? {
            LoginOutcome::Granted => self.reply("STORED"),
            LoginOutcome::Refused => {
                // Whoever tried to log in must not go on as somebody else.
                self.state.scope = None;
                self.reply("CLIENT_ERROR authentication failure")
            }
            LoginOutcome::Full => {
                self.out.line("ERROR Too many open connections");
                Err(Pause::Close)
            }
        }
    }
}

fn user_and_password(value: &[u8]) -> Option<(&[u8], &[u8])> {
    let space = memchr::memchr(b' ', value)?;
    Some((&value[..space], &value[space + 1..]))
}
