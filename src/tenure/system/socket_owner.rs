//! Finds which user has the other end of a TCP connection within this machine.
//!
//! The kernel lists every socket, with its owner, in two tables of text. Netlink would be quicker,
//! but systemd units often forbid it.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};

use nix::unistd::Uid;

const TABLES: [&str; 2] = ["/proc/self/net/tcp", "/proc/self/net/tcp6"];
/// A table can skip a line if sockets come and go while it is read.
const TRIES: usize = 3;
// The places of a line's fields.
const LOCAL: usize = 1;
const REMOTE: usize = 2;
const USER: usize = 7;
const INODE: usize = 9;

/// Whether this is root, or the user that this process runs as.
pub fn is_root_or_self(user: u32) -> bool {
    user == 0 || user == Uid::effective().as_raw()
}

/// The user whose socket is connected `from` there `to` here. `None` if it has been closed.
pub fn user_of(from: SocketAddr, to: SocketAddr) -> Option<u32> {
    let search = |table: &str| {
        let lines = BufReader::new(File::open(table).ok()?).lines();
        lines
            .map_while(Result::ok)
            .find_map(|line| user_in(&line, from, to))
    };
    (0..TRIES).find_map(|_| TABLES.into_iter().find_map(search))
}

fn user_in(line: &str, from: SocketAddr, to: SocketAddr) -> Option<u32> {
    let fields: Vec<&str> = line.split_whitespace().collect();
    let has_address = |place: usize, wanted: SocketAddr| {
        let found = fields.get(place).and_then(|field| address(field));
        found == Some((wanted.ip().to_canonical(), wanted.port()))
    };
    // A socket that its process has closed has no inode, and is listed as root's.
    let is_held = *fields.get(INODE)? != "0";
    let is_wanted = is_held && has_address(LOCAL, from) && has_address(REMOTE, to);
    fields[USER].parse().ok().filter(|_| is_wanted)
}

/// `HOST:PORT` in hexadecimal. The host is in words of four bytes, each in the machine's order.
fn address(field: &str) -> Option<(IpAddr, u16)> {
    let (host, port) = field.split_once(':')?;
    let mut bytes = Vec::new();
    for start in (0..host.len()).step_by(8) {
        let word = u32::from_str_radix(host.get(start..start + 8)?, 16).ok()?;
        bytes.extend(word.to_ne_bytes());
    }
    let host = match <[u8; 4]>::try_from(&*bytes) {
        Ok(short) => IpAddr::from(short),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?),
    };
    Some((host.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_connection_has_a_user_only_while_that_user_holds_it() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let to = listener.local_addr().unwrap();
        let client = TcpStream::connect(to).unwrap();
        let (_served, from) = listener.accept().unwrap();
        assert_eq!(user_of(from, to), Some(Uid::effective().as_raw()));
        drop(client);
        assert_eq!(user_of(from, to), None);
    }
}
