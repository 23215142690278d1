//! The binary as `nc`, for the container image. Compose files check the official memcached image
//! with that command, as in `nc -z localhost 11211` or `echo version | nc localhost 11211`.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;

pub const NAME: &str = "nc";

/// Copy standard input to a TCP port, and its replies to standard output
#[derive(Parser)]
#[command(name = NAME, args_override_self = true)]
struct Args {
    /// Only see whether the port is open
    #[arg(short = 'z')]
    only_connects: bool,
    /// Say that it is
    #[arg(short)]
    verbose: bool,
    /// Wait this long to connect, and for each reply
    #[arg(short, short_alias = 'q', value_name = "SECONDS")]
    wait: Option<u64>,
    // Other versions of `nc` have these, which make no difference here.
    #[arg(short, short_aliases = ['N', '4', '6'], hide = true)]
    numeric: bool,
    host: String,
    port: u16,
}

pub fn run() -> Result<()> {
    let args = Args::parse();
    let patience = args.wait.filter(|&wait| wait > 0).map(Duration::from_secs);
    let place = format!("{} {}", args.host, args.port);
    let mut stream =
        connect(&args, patience).with_context(|| format!("cannot connect to {place}"))?;
    if args.verbose {
        eprintln!("{place} open");
    }
    if args.only_connects {
        return Ok(());
    }

    let mut sending = stream.try_clone()?;
    std::thread::spawn(move || {
        let _ = io::copy(&mut io::stdin(), &mut sending);
        // The server answers all that it has been sent, and then hangs up.
        let _ = sending.shutdown(Shutdown::Write);
    });
    stream.set_read_timeout(patience)?;
    match io::copy(&mut stream, &mut io::stdout()) {
        // The wait is over, or a reader such as `grep -q` has seen enough.
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::BrokenPipe) => {
            Ok(())
        }
        copied => Ok(copied.map(drop)?),
    }
}

/// Tries each of the host's addresses.
fn connect(args: &Args, patience: Option<Duration>) -> io::Result<TcpStream> {
    let connect_to = |address: SocketAddr| match patience {
        Some(patience) => TcpStream::connect_timeout(&address, patience),
        None => TcpStream::connect(address),
    };
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for address in (&*args.host, args.port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| connect_to(address));
    }
    outcome
}
