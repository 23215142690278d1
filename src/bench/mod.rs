//! A load generator for any memcached server. It speaks the text protocol, and checks every reply.

mod connection;
mod load;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use mio::{Events, Interest, Poll, Token};
use serde::Serialize;

pub use load::{Load, Synthetic};

use connection::Connection;

/// A server that answers nothing for this long has failed.
const PATIENCE: Duration = Duration::from_secs(10);
const START_TIME: Duration = Duration::from_secs(5);

pub struct Plan<'a> {
    pub server: SocketAddr,
    pub connections: usize,
    pub depth: usize,
    pub duration: Duration,
    /// Requests a second. Without it, each connection sends its next batch when the last has been answered.
    pub rate: Option<f64>,
    /// Whether a miss is followed by a write.
    pub fill: bool,
    /// Ends the run early, with its report.
    pub stop: &'a AtomicBool,
}

struct Tally {
    operations: u64,
    hits: u64,
    misses: u64,
    errors: u64,
    first_error: Option<String>,
    /// In nanoseconds.
    latencies: Histogram<u64>,
}

#[derive(Serialize)]
pub struct Report {
    /// Each key of a multi-key read is one. A request that gets an error or a wrong value is none.
    pub operations: u64,
    pub errors: u64,
    pub first_error: Option<String>,
    pub seconds: f64,
    pub operations_per_second: f64,
    /// From the server's own `stats`, so all its threads count.
    pub server_cpu_seconds: Option<f64>,
    pub operations_per_cpu_second: Option<f64>,
    pub hits: u64,
    pub misses: u64,
    pub hit_ratio: f64,
    pub latency_micros: Latency,
}

#[derive(Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// `None` if the server does not say, as a proxy will not.
fn server_cpu(server: SocketAddr) -> Option<f64> {
    use std::io::{BufRead, Write};
    let mut stream = std::net::TcpStream::connect_timeout(&server, PATIENCE).ok()?;
    stream
        .set_read_timeout(Some(PATIENCE))
        .and_then(|()| stream.write_all(b"stats\r\n"))
        .ok()?;
    let lines = std::io::BufReader::new(stream)
        .lines()
        .map_while(Result::ok)
        .take_while(|line| line.starts_with("STAT "));
    let times = lines.filter_map(|line| {
        line.strip_prefix("STAT rusage_")?
            .split(' ')
            .nth(1)?
            .parse::<f64>()
            .ok()
    });
    times.take(2).reduce(|user, system| user + system)
}

/// A server that was started a moment ago may not be listening yet.
fn connect(server: SocketAddr) -> std::io::Result<Connection> {
    let start = Instant::now();
    loop {
        match Connection::open(server) {
            Err(error)
                if error.kind() == std::io::ErrorKind::ConnectionRefused
                    && start.elapsed() < START_TIME =>
            {
                std::thread::sleep(Duration::from_millis(50))
            }
            opened => return opened,
        }
    }
}

/// Runs until the time is up or the load runs out.
pub fn run(plan: &Plan, load: &mut dyn Load) -> Result<Report> {
    let (mut poll, mut events, mut connections) =
        (Poll::new()?, Events::with_capacity(1024), Vec::new());
    for number in 0..plan.connections {
        let mut connection =
            connect(plan.server).with_context(|| format!("cannot connect to {}", plan.server))?;
        poll.registry().register(
            &mut connection.stream,
            Token(number),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        connections.push(connection);
    }
    let latencies = Histogram::new_with_bounds(1, 1 << 40, 3)?;
    let mut tally = Tally {
        operations: 0,
        hits: 0,
        misses: 0,
        errors: 0,
        first_error: None,
        latencies,
    };
    let (cpu_before, start, mut scratch) =
        (server_cpu(plan.server), Instant::now(), vec![0; 1 << 18]);
    let (mut idle, mut issued): (std::collections::VecDeque<usize>, u64) =
        ((0..plan.connections).collect(), 0);
    let (mut more, mut last_reply) = (true, start);
    loop {
        more &= start.elapsed() < plan.duration && !plan.stop.load(Relaxed);
        let mut next_due = None;
        while let Some(&number) = idle.front().filter(|_| more) {
            // At a fixed rate a request's latency counts from when it was due, however late it could be sent.
            let due = |request: u64| {
                plan.rate
                    .map(|rate| start + Duration::from_secs_f64(request as f64 / rate))
            };
            let (connection, now) = (&mut connections[number], Instant::now());
            while more
                && connection.outstanding() < plan.depth
                && due(issued).is_none_or(|due| due <= now)
            {
                more = connection.request(load, due(issued).unwrap_or(now))?;
                issued += 1;
            }
            if connection.outstanding() == 0 {
                next_due = due(issued);
                break;
            }
            connection.send()?;
            idle.pop_front();
        }
        if !more && idle.len() == plan.connections {
            break;
        }
        // The poll's timer counts in milliseconds, so a shorter wait is spent spinning.
        let wait = next_due.map_or(Duration::from_millis(100), |due| {
            due.saturating_duration_since(Instant::now() + Duration::from_millis(1))
        });
        match poll.poll(
            &mut events,
            Some(if wait < Duration::from_millis(1) {
                Duration::ZERO
            } else {
                wait
            }),
        ) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => continue,
            other => other?,
        }
        for event in &events {
            let connection = &mut connections[event.token().0];
            let busy = connection.outstanding() > 0;
            if event.is_readable() {
                connection.receive(&mut scratch, plan.fill, &mut tally)?;
            }
            connection.send()?;
            idle.extend((busy && connection.outstanding() == 0).then_some(event.token().0));
        }
        if !events.is_empty() || idle.len() == plan.connections {
            last_reply = Instant::now();
        }
        ensure!(
            last_reply.elapsed() < PATIENCE,
            "{} has not answered for {} s",
            plan.server,
            PATIENCE.as_secs()
        );
    }
    let seconds = start.elapsed().as_secs_f64();
    let cpu = cpu_before
        .zip(server_cpu(plan.server))
        .map(|(before, after)| after - before)
        .filter(|&cpu| cpu > 0.0);
    let Tally {
        operations,
        hits,
        misses,
        errors,
        first_error,
        latencies,
    } = tally;
    let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0]
        .map(|quantile| latencies.value_at_quantile(quantile) as f64 / 1e3);
    Ok(Report {
        operations,
        errors,
        first_error,
        seconds,
        operations_per_second: operations as f64 / seconds,
        server_cpu_seconds: cpu,
        operations_per_cpu_second: cpu.map(|cpu| operations as f64 / cpu),
        hits,
        misses,
        hit_ratio: hits as f64 / (hits + misses).max(1) as f64,
        latency_micros: Latency {
            p50,
            p90,
            p99,
            p999,
            max,
        },
    })
}
