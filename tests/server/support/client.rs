//! A text-protocol client, and values that prove which key and write they belong to.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::time::Instant;

use super::PATIENCE;

const BATCH: usize = 100;

/// `size` bytes, at least 16: the version, the size, and words that depend on both and on the key.
pub fn value(key: &str, version: u64, size: usize) -> Vec<u8> {
    let mut hasher = DefaultHasher::new();
    (key, version, size).hash(&mut hasher);
    let (mut word, mut bytes) = (hasher.finish(), Vec::with_capacity(size + 8));
    bytes.extend_from_slice(&version.to_le_bytes());
    bytes.extend_from_slice(&(size as u32).to_le_bytes());
    while bytes.len() < size {
        bytes.extend_from_slice(&word.to_le_bytes());
        word = word.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
    }
    bytes.truncate(size);
    bytes
}

/// Checks a [`value`], with any that were appended to it, and returns the last one's version.
pub fn version_of(key: &str, mut bytes: &[u8]) -> u64 {
    let mut last = None;
    while !bytes.is_empty() {
        assert!(bytes.len() >= 16, "{key} is torn");
        let version = u64::from_le_bytes(bytes[..8].try_into().unwrap());
        let size = u32::from_le_bytes(bytes[8..12].try_into().unwrap()) as usize;
        assert!(
            (16..=bytes.len()).contains(&size) && bytes[..size] == value(key, version, size),
            "{key} is torn"
        );
        assert!(
            last.is_none_or(|last| last + 1 == version),
            "{key} lacks an append before version {version}"
        );
        (last, bytes) = (Some(version), &bytes[size..]);
    }
    last.unwrap_or_else(|| panic!("{key} is empty"))
}

pub fn keys(prefix: &str, numbers: Range<u64>) -> Vec<String> {
    numbers.map(|number| format!("{prefix}{number}")).collect()
}

#[derive(Debug, PartialEq)]
pub struct Item {
    pub flags: u32,
    pub cas: u64,
    pub value: Vec<u8>,
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn connect(port: u16) -> Self {
        Self::over(TcpStream::connect(("127.0.0.1", port)).unwrap())
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::with_capacity(1 << 16, stream))
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    /// Sends the same bytes again and again.
    pub fn send_until_closed(mut self, bytes: &[u8]) {
        let started = Instant::now();
        while self.0.get_mut().write_all(bytes).is_ok() {
            assert!(started.elapsed() < PATIENCE, "the connection is still open");
        }
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        while self.0.read_line(&mut line).unwrap() > 0 && !line.ends_with("\r\n") {}
        line.strip_suffix("\r\n")
            .unwrap_or_else(|| panic!("the connection ended after {line:?}"))
            .into()
    }

    /// Whether the server has ended the connection, instead of answering a request.
    pub fn is_closed(&mut self) -> bool {
        let _ = self.0.get_mut().write_all(b"mn\r\n");
        self.0.read_line(&mut String::new()).unwrap_or(0) == 0
    }

    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// One figure of `stats`.
    pub fn stat(&mut self, name: &str) -> u64 {
        self.send(b"stats\r\n");
        let lines: Vec<_> = std::iter::repeat_with(|| self.line())
            .take_while(|line| line != "END")
            .collect();
        let start = format!("STAT {name} ");
        lines
            .iter()
            .find_map(|line| line.strip_prefix(&start))
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Returns the first line of the reply.
    pub fn ask(&mut self, request: &str) -> String {
        self.store(request, None)
    }

    pub fn store<'v>(&mut self, line: &str, value: impl Into<Option<&'v [u8]>>) -> String {
        let block = value
            .into()
            .map_or(Vec::new(), |value| [value, b"\r\n"].concat());
        self.send(&[line.as_bytes(), b"\r\n", &block].concat());
        self.line()
    }

    pub fn set(&mut self, key: &str, value: &[u8]) {
        assert_eq!(
            self.store(&format!("set {key} 0 0 {}", value.len()), value),
            "STORED",
            "{key}"
        );
    }

    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        self.gets(&[key.into()]).remove(0).map(|item| item.value)
    }

    pub fn gets(&mut self, keys: &[String]) -> Vec<Option<Item>> {
        self.retrieve("gets", keys)
    }

    fn retrieve(&mut self, command: &str, keys: &[String]) -> Vec<Option<Item>> {
        let mut items = Vec::new();
        for batch in keys.chunks(BATCH) {
            let mut line = self.ask(&format!("{command} {}", batch.join(" ")));
            for key in batch {
                let words: Vec<_> = line.split(' ').collect();
                if words.len() < 4 || words[..2] != ["VALUE", key] {
                    items.push(None);
                    continue;
                }
                let (flags, cas) = (
                    words[2].parse().unwrap(),
                    words.get(4).map_or(0, |cas| cas.parse().unwrap()),
                );
                items.push(Some(Item {
                    flags,
                    cas,
                    value: self.bytes(words[3].parse().unwrap()),
                }));
                assert_eq!(self.line(), "");
                line = self.line();
            }
            assert_eq!(line, "END");
        }
        items
    }

    /// The version that each key holds, having checked its value.
    pub fn versions(&mut self, keys: &[String]) -> Vec<Option<u64>> {
        let items = self.retrieve("get", keys).into_iter().zip(keys);
        items
            .map(|(item, key)| item.map(|item| version_of(key, &item.value)))
            .collect()
    }

    pub fn count(&mut self, keys: &[String]) -> usize {
        self.versions(keys).into_iter().flatten().count()
    }

    pub fn fill(&mut self, keys: &[String], size: usize) {
        self.write(keys, 0, size, 0, 0);
    }

    pub fn write(&mut self, keys: &[String], version: u64, size: usize, flags: u32, ttl: u32) {
        for batch in keys.chunks(BATCH) {
            let mut requests = Vec::new();
            for key in batch {
                write!(requests, "set {key} {flags} {ttl} {size}\r\n").unwrap();
                requests.extend_from_slice(&value(key, version, size));
                requests.extend_from_slice(b"\r\n");
            }
            self.send(&requests);
            batch
                .iter()
                .for_each(|key| assert_eq!(self.line(), "STORED", "{key}"));
        }
    }

    /// Reads as an application does, writing what it misses. Returns the number of misses.
    pub fn read_through(&mut self, keys: &[String], size: usize) -> usize {
        let found = self.versions(keys).into_iter().zip(keys);
        let missed: Vec<_> = found
            .filter(|(version, _)| version.is_none())
            .map(|(_, key)| key.clone())
            .collect();
        self.fill(&missed, size);
        missed.len()
    }

    /// The number after `name` in the reply to a meta command, such as `t` or `cost=`.
    pub fn field(&mut self, request: &str, name: &str) -> i64 {
        let reply = self.ask(request);
        let field = reply
            .split(' ')
            .skip(1)
            .find_map(|word| word.strip_prefix(name)?.parse().ok());
        field.unwrap_or_else(|| panic!("no {name} in {reply:?}"))
    }
}
