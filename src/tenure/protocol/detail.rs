//! `stats detail`, which counts a scope's requests by the prefixes of their keys.

use tenure_engine::cache::audience::PrefixCounts;

use super::exchange::Exchange;
use super::listing::fits_in_a_line;
use super::output::Output;
use super::pause::Pause;

/// What has come of `stats detail`.
pub enum DetailReply {
    Done,
    /// A line for each prefix, and `END`.
    Dump(Vec<u8>),
    BadUsage,
}

impl Exchange<'_, '_, '_> {
    /// `stats detail on|off|dump`
    pub(super) fn stats_detail(&mut self, action: &[u8]) -> Result<DetailReply, Pause> {
        let audience = self.session.audiences().find_or_add(self.scope()?);
        let delimiter = match action {
            b"on" => Some(self.host.detail_delimiter()),
            b"off" => None,
            b"dump" => return Ok(DetailReply::Dump(dump(&audience.detail.counts()))),
            _ => return Ok(DetailReply::BadUsage),
        };
        audience.detail.set_delimiter(delimiter);
        self.find_audience();
        Ok(DetailReply::Done)
    }
}

fn dump(prefixes: &[(Box<[u8]>, PrefixCounts)]) -> Vec<u8> {
    let mut text = Vec::new();
    let mut out = Output::new(&mut text, false);
    for (prefix, counts) in prefixes {
        out.put("PREFIX ");
        if fits_in_a_line(prefix) {
            out.put(prefix);
        } else {
            out.percent_encoded(prefix);
        }
        out.put(" get ").number(counts.reads);
        out.put(" hit ").number(counts.hits);
        out.put(" set ").number(counts.writes);
        out.put(" del ").number(counts.deletes).line("");
    }
    out.line("END");
    drop(out);
    text
}
