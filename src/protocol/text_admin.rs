//! The text commands that are about the server and not about a key.

use super::listing::Format;
use super::text::{BAD_EXPIRY, BAD_FORMAT};
use super::words::{Words, signed, unsigned32};
use super::{Exchange, Flow, Pause, VERSION};
use crate::cache::Scope;

impl Exchange<'_, '_, '_> {
    pub(super) fn administer(&mut self, name: &[u8], arguments: Words) -> Flow {
        self.count_visit_to_all_tenants();
        let all: Vec<&[u8]> = arguments.take(8).collect();
        let silent = all.last().is_some_and(|last| last == b"noreply");
        match (name, &all[..all.len() - usize::from(silent)]) {
            (b"version", _) => self.reply(false, &format!("VERSION {VERSION}")),
            (b"quit", _) => Err(Pause::Close),
            (b"stats", _) => self.text_stats(&all),
            (b"flush_all", _) if all.len() <= 2 && !self.host.allows_flush() => {
                self.reply(silent, "CLIENT_ERROR flush_all not allowed")
            }
            (b"flush_all", delay) if all.len() <= 2 => {
                match delay.first().map_or(Some(0), |delay| signed(delay)) {
                    Some(delay) => self.flush(delay).and_then(|()| self.reply(silent, "OK")),
                    None => self.reply(silent, BAD_EXPIRY),
                }
            }
            (b"verbosity", _) if (1..=2).contains(&all.len()) => {
                let Some(level) = unsigned32(all[0]) else {
                    return self.reply(silent, BAD_FORMAT);
                };
                // One tenant has no say over the whole server's log.
                if self.scope()? == Scope::Shared {
                    self.host.set_verbosity(level);
                }
                self.reply(silent, "OK")
            }
            (b"cache_memlimit", _) if (1..=2).contains(&all.len()) => {
                self.set_memory(all[0], silent)
            }
            (b"lru_crawler", [b"metadump" | b"mgdump", classes]) => {
                let format = if all[0] == b"metadump" {
                    Format::Metadata
                } else {
                    Format::MetaGets
                };
                self.list_classes(classes, format)?;
                self.reply(
                    false,
                    if format == Format::Metadata {
                        "END"
                    } else {
                        "EN"
                    },
                )
            }
            (b"shutdown", _) => self.reply(false, "ERROR: shutdown not enabled"),
            // A web page can make a browser send this, with commands of its choice in the body.
            _ if arguments
                .last()
                .is_some_and(|last| last.starts_with(b"HTTP/")) =>
            {
                Err(Pause::Close)
            }
            _ => self.reply(false, "ERROR"),
        }
    }

    fn set_memory(&mut self, mebibytes: &[u8], silent: bool) -> Flow {
        let line = match unsigned32(mebibytes) {
            None => "ERROR".into(),
            Some(_) if self.scope()? != Scope::Shared => {
                "CLIENT_ERROR cache_memlimit is not allowed for a tenant".into()
            }
            Some(..8) => "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m".into(),
            Some(mebibytes) => match self.host.set_memory(u64::from(mebibytes) << 20) {
                Ok(()) => "OK".into(),
                Err(cause) => format!("MEMLIMIT_ADJUST_FAILED {cause}"),
            },
        };
        self.reply(silent, &line)
    }

    /// Every item is in class 1.
    fn list_classes(&mut self, classes: &[u8], format: Format) -> Flow {
        let wanted = classes
            .split(|&byte| byte == b',')
            .any(|class| matches!(class, b"all" | b"hash" | b"1"));
        if wanted {
            self.list(format).map(drop)
        } else {
            Ok(())
        }
    }

    fn text_stats(&mut self, arguments: &[&[u8]]) -> Flow {
        let rows = match arguments {
            [b"cachedump", class, limit, ..] => {
                let Some(limit) = unsigned32(limit) else {
                    return self.reply(false, BAD_FORMAT);
                };
                self.list_classes(class, Format::Keys { limit })?;
                Some(Vec::new())
            }
            _ => self.stats(arguments.first().copied().unwrap_or_default())?,
        };
        let Some(rows) = rows else {
            return self.reply(false, "ERROR");
        };
        for (name, value) in rows {
            self.out.put("STAT ").put(name).put(" ").line(value);
        }
        self.reply(
            false,
            if arguments.first().is_some_and(|group| group == b"reset") {
                "RESET"
            } else {
                "END"
            },
        )
    }
}
