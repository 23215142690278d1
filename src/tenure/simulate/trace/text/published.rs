//! The text formats in which traces have been published, as their publishers describe them.

use std::time::Duration;

use super::columns::parse_op;
use crate::simulate::trace::entry::{Meaning, Role};
use crate::simulate::trace::options::Format;

const SECOND: Duration = Duration::from_secs(1);

/// How a format shows what its columns mean.
pub enum Layout {
    Header {
        /// A header is this format's if it has all the headings of one of these lists.
        telltales: &'static [&'static [&'static str]],
        roles: &'static [(&'static str, Role)],
    },
    /// There is no header, and the columns come in a fixed order.
    Fixed {
        roles: &'static [Role],
        is_request: fn(&[Vec<u8>]) -> bool,
        /// Whether its lines look like no other format's. If not, the user or the file's name has
        /// to say that it is this one.
        is_distinctive: bool,
    },
}

pub struct Published {
    pub format: Format,
    /// In words that can follow "read as".
    pub title: &'static str,
    pub layout: Layout,
    pub meaning: Meaning,
    pub time_unit: Duration,
}

pub const PUBLISHED: [Published; 7] = [
    Published {
        format: Format::Twitter,
        title: "Twitter's format",
        layout: Layout::Fixed {
            roles: &[
                Role::Time,
                Role::Key,
                Role::KeySize,
                Role::Size,
                // The client's id.
                Role::Ignored,
                Role::Op,
                Role::Ttl,
            ],
            is_request: |fields| match fields {
                [time, _, .., _, _, _, op, _] => starts_with_digit(time) && parse_op(op).is_some(),
                _ => false,
            },
            is_distinctive: true,
        },
        meaning: Meaning::CacheLog,
        time_unit: SECOND,
    },
    Published {
        format: Format::Meta,
        title: "Meta's kvcache format",
        layout: Layout::Header {
            telltales: &[&["op_count", "key_size"]],
            roles: &[
                ("op_time", Role::Time),
                ("key_size", Role::KeySize),
                ("op_count", Role::Count),
            ],
        },
        meaning: Meaning::CacheLog,
        time_unit: SECOND,
    },
    Published {
        format: Format::Wikimedia,
        title: "Wikimedia's format",
        layout: Layout::Header {
            telltales: &[
                &["hashed_host_path_query"],
                &["hashed_path_query"],
                &["hashed_host_and_path"],
            ],
            roles: &[
                ("relative_unix", Role::Time),
                ("hashed_host_path_query", Role::Key),
                ("hashed_path_query", Role::Key),
                ("hashed_host_and_path", Role::Key),
                ("uri_query", Role::Key),
                ("response_size", Role::Size),
            ],
        },
        meaning: Meaning::WebRequest,
        time_unit: SECOND,
    },
    Published {
        format: Format::Wikibench,
        title: "WikiBench's format",
        layout: Layout::Fixed {
            // First a counter. The last column marks an edit, whose address is not the page's.
            roles: &[Role::Ignored, Role::Time, Role::Key, Role::Ignored],
            is_request: |fields| match fields {
                [counter, time, address, _] => {
                    is_number(counter) && starts_with_digit(time) && address.starts_with(b"http")
                }
                _ => false,
            },
            is_distinctive: true,
        },
        meaning: Meaning::WebRequest,
        time_unit: SECOND,
    },
    Published {
        format: Format::Msr,
        title: "MSR Cambridge's format",
        layout: Layout::Fixed {
            roles: &[
                Role::Time,
                // The host, and its disk.
                Role::Key,
                Role::Key,
                Role::Op,
                Role::Offset,
                Role::Size,
                // How long the disk took.
                Role::Ignored,
            ],
            is_request: |fields| match fields {
                [time, _, disk, op, offset, size, _] => {
                    [time, disk, offset, size]
                        .into_iter()
                        .all(|field| is_number(field))
                        && (op.eq_ignore_ascii_case(b"read") || op.eq_ignore_ascii_case(b"write"))
                }
                _ => false,
            },
            is_distinctive: true,
        },
        meaning: Meaning::ByteRange,
        // Windows counts time so.
        time_unit: Duration::from_nanos(100),
    },
    Published {
        format: Format::Arc,
        title: "the ARC paper's format",
        layout: Layout::Fixed {
            // The last is the request's number.
            roles: &[Role::Offset, Role::Count, Role::Ignored, Role::Ignored],
            is_request: |fields| fields.len() == 4 && fields.iter().all(|field| is_number(field)),
            is_distinctive: false,
        },
        meaning: Meaning::BlockRun,
        time_unit: SECOND,
    },
    Published {
        format: Format::Tr,
        title: "the .tr format",
        layout: Layout::Fixed {
            // Any more columns are features for learned policies.
            roles: &[Role::Time, Role::Key, Role::Size],
            is_request: |fields| match fields {
                [time, _, size, ..] => is_number(time) && is_number(size),
                _ => false,
            },
            is_distinctive: false,
        },
        meaning: Meaning::Request,
        time_unit: SECOND,
    },
];

pub fn starts_with_digit(field: &[u8]) -> bool {
    field.first().is_some_and(u8::is_ascii_digit)
}

fn is_number(field: &[u8]) -> bool {
    !field.is_empty() && field.iter().all(u8::is_ascii_digit)
}
