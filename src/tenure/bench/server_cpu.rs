//! Asks a server how much CPU time it has used.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};

use super::plan::SERVER_TIMEOUT;

/// User and system time since the server started. `None` if it does not say, as a proxy will not.
pub fn total_seconds(server: SocketAddr) -> Option<f64> {
    let mut stream = TcpStream::connect_timeout(&server, SERVER_TIMEOUT).ok()?;
    stream.set_read_timeout(Some(SERVER_TIMEOUT)).ok()?;
    stream.write_all(b"stats\r\n").ok()?;
    let mut times = BufReader::new(stream)
        .lines()
        .map_while(Result::ok)
        .take_while(|line| line.starts_with("STAT "))
        .filter_map(|line| parse_rusage(&line));
    let user = times.next()?;
    Some(times.next().map_or(user, |system| user + system))
}

/// What the server has used since [`total_seconds`] gave `before`, if it can be measured.
pub fn seconds_since(server: SocketAddr, before: Option<f64>) -> Option<f64> {
    let after = total_seconds(server)?;
    let used = after - before?;
    (used > 0.0).then_some(used)
}

/// The seconds in a line such as `STAT rusage_user 1.25`.
fn parse_rusage(line: &str) -> Option<f64> {
    let seconds = line.strip_prefix("STAT rusage_")?.split(' ').nth(1)?;
    seconds.parse().ok()
}
