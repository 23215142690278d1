//! The text commands that are about the server and not about a key.

use std::task::Poll;
use std::time::Duration;

use tenure_engine::cache::{Counter, Scope};

use super::replies::{BAD_COMMAND, BAD_EXPIRY, BAD_FORMAT, NOREPLY};
use super::tuning;
use super::words::{Words, signed, unsigned32};
use crate::protocol::VERSION;
use crate::protocol::detail::DetailReply;
use crate::protocol::exchange::Exchange;
use crate::protocol::host::Power;
use crate::protocol::listing::Format;
use crate::protocol::pause::{Flow, Pause};

/// More than any of these commands takes. Further words are not looked at.
const MOST_WORDS: usize = 8;
/// The least that memcached's `cache_memlimit` accepts.
const LEAST_MEMORY_MEBIBYTES: u32 = 8;
/// How often `refresh_certs` looks whether the server has done it.
const REFRESH_RETRY: Duration = Duration::from_millis(5);

impl Exchange<'_, '_, '_> {
    /// `line` is what follows the command's name.
    pub(super) fn administer(&mut self, name: &[u8], line: Words) -> Flow {
        self.count_visit_to_all_tenants();
        let words: Vec<&[u8]> = line.take(MOST_WORDS).collect();
        let (arguments, noreply) = match &words[..] {
            [arguments @ .., NOREPLY] => (arguments, true),
            arguments => (arguments, false),
        };
        let first = arguments.first().copied().unwrap_or_default();
        match name {
            b"version" => self.reply(&format!("VERSION {VERSION}")),
            b"quit" => self.quit(),
            b"stats" => self.text_stats(&words),
            b"flush_all" => self.flush_all(arguments, noreply),
            b"verbosity" => self.set_verbosity(first, noreply),
            b"cache_memlimit" => self.set_memory(first, noreply),
            b"lru_crawler" => self.lru_crawler(arguments, noreply),
            b"watch" => self.watch(line),
            b"shutdown" => self.shut_down(arguments),
            b"refresh_certs" => self.refresh_certificates(noreply),
            b"extstore" if self.tune_extstore(self.scope()?, arguments) => {
                self.reply_unless(noreply, "OK")
            }
            b"slabs" | b"lru" => self.reply_unless(noreply, tuning::reply_to(name, arguments)),
            _ => self.unknown_command(line),
        }
    }

    fn unknown_command(&mut self, line: Words) -> Flow {
        // A web page can make a browser send a request, with commands of its choice in the body.
        if line.last().is_some_and(|word| word.starts_with(b"HTTP/")) {
            return Err(Pause::Close);
        }
        self.reply(BAD_COMMAND)
    }

    /// `flush_all [<delay>] [noreply]`
    fn flush_all(&mut self, arguments: &[&[u8]], noreply: bool) -> Flow {
        self.count(Counter::Flushes, 1);
        if !self.host.allows(Power::Flush) {
            return self.reply_unless(noreply, "CLIENT_ERROR flush_all not allowed");
        }
        let delay = match arguments.first() {
            Some(word) => signed(word),
            None => Some(0),
        };
        let Some(delay) = delay else {
            return self.reply_unless(noreply, BAD_EXPIRY);
        };
        self.flush(delay)?;
        self.reply_unless(noreply, "OK")
    }

    /// `verbosity <level> [noreply]`
    fn set_verbosity(&mut self, level: &[u8], noreply: bool) -> Flow {
        let Some(level) = unsigned32(level) else {
            return self.reply_unless(noreply, BAD_FORMAT);
        };
        // One tenant has no say over the whole server's log.
        if self.scope()? == Scope::Shared {
            self.host.set_verbosity(level);
        }
        self.reply_unless(noreply, "OK")
    }

    /// `cache_memlimit <mebibytes> [noreply]`
    fn set_memory(&mut self, mebibytes: &[u8], noreply: bool) -> Flow {
        let Some(mebibytes) = unsigned32(mebibytes) else {
            return self.reply_unless(noreply, BAD_COMMAND);
        };
        if self.scope()? != Scope::Shared {
            let line = "CLIENT_ERROR cache_memlimit is not allowed for a tenant";
            return self.reply_unless(noreply, line);
        }
        if mebibytes < LEAST_MEMORY_MEBIBYTES {
            let line = "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m";
            return self.reply_unless(noreply, line);
        }
        match self.host.set_memory(u64::from(mebibytes) << 20) {
            Ok(()) => self.reply_unless(noreply, "OK"),
            Err(cause) => self.reply_unless(noreply, &format!("MEMLIMIT_ADJUST_FAILED {cause}")),
        }
    }

    /// `shutdown [graceful]`. Every stop is graceful.
    fn shut_down(&mut self, arguments: &[&[u8]]) -> Flow {
        if !self.host.allows(Power::Shutdown) {
            return self.reply("SERVER_ERROR: shutdown not enabled");
        }
        if self.scope()? != Scope::Shared {
            return self.reply("CLIENT_ERROR shutdown is not allowed for a tenant");
        }
        if !matches!(arguments, [] | [b"graceful"]) {
            return self.reply("CLIENT_ERROR invalid shutdown mode");
        }
        self.host.shut_down();
        self.quit()
    }

    /// `refresh_certs [noreply]`
    fn refresh_certificates(&mut self, noreply: bool) -> Flow {
        if self.scope()? != Scope::Shared {
            let line = "CLIENT_ERROR refresh_certs is not allowed for a tenant";
            return self.reply_unless(noreply, line);
        }
        match self.host.refresh_certificates() {
            Poll::Pending => Err(Pause::Sleep(REFRESH_RETRY)),
            Poll::Ready(Ok(())) => self.reply_unless(noreply, "OK"),
            Poll::Ready(Err(cause)) => self.reply_unless(noreply, &format!("SERVER_ERROR {cause}")),
        }
    }

    /// `lru_crawler metadump|mgdump <classes>`. The name is that of the thread in memcached that
    /// walks its items.
    fn lru_crawler(&mut self, arguments: &[&[u8]], noreply: bool) -> Flow {
        let may_list = self.host.allows(Power::Listing);
        match arguments {
            [b"metadump", _] if !may_list => self.reply("ERROR metadump not allowed"),
            [b"mgdump", _] if !may_list => self.reply("ERROR key dump not allowed"),
            [b"metadump", classes] => {
                self.list_classes(classes, Format::Metadata)?;
                self.reply("END")
            }
            [b"mgdump", classes] => {
                self.list_classes(classes, Format::MetaGets)?;
                self.reply("EN")
            }
            _ => self.reply_unless(noreply, tuning::reply_to(b"lru_crawler", arguments)),
        }
    }

    /// `classes` names memcached's slab classes, with commas between. Here every item is in class
    /// 1. `all` and `hash` both ask for every class.
    fn list_classes(&mut self, classes: &[u8], format: Format) -> Flow {
        let wanted = classes
            .split(|&byte| byte == b',')
            .any(|class| matches!(class, b"all" | b"hash" | b"1"));
        if wanted {
            self.list(format)?;
        }
        Ok(())
    }

    /// `stats [<group>]`
    fn text_stats(&mut self, arguments: &[&[u8]]) -> Flow {
        let group = match arguments {
            [b"cachedump", rest @ ..] => return self.dump_keys(rest),
            [b"detail", rest @ ..] => return self.text_detail(rest),
            [group, ..] => *group,
            [] => b"",
        };
        let Some(rows) = self.stats(group)? else {
            return self.reply(BAD_COMMAND);
        };
        for (name, value) in rows {
            self.out.put("STAT ").put(name).put(" ").line(value);
        }
        self.reply(if group == b"reset" { "RESET" } else { "END" })
    }

    /// `stats cachedump <class> <limit>`
    fn dump_keys(&mut self, arguments: &[&[u8]]) -> Flow {
        if !self.host.allows(Power::Listing) {
            return self.reply("CLIENT_ERROR stats cachedump not allowed");
        }
        let [class, limit, ..] = arguments else {
            return self.reply("CLIENT_ERROR bad command line");
        };
        let Some(limit) = unsigned32(limit) else {
            return self.reply(BAD_FORMAT);
        };
        self.list_classes(class, Format::Keys { limit })?;
        self.reply("END")
    }

    fn text_detail(&mut self, arguments: &[&[u8]]) -> Flow {
        if !self.host.allows(Power::Listing) {
            return self.reply("CLIENT_ERROR stats detail not allowed");
        }
        match self.stats_detail(arguments.first().copied().unwrap_or_default())? {
            DetailReply::Done => self.reply("OK"),
            DetailReply::BadUsage => self.reply("CLIENT_ERROR usage: stats detail on|off|dump"),
            DetailReply::Dump(text) => {
                self.out.put(text);
                Ok(())
            }
        }
    }
}
