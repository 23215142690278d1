//! Takes one item to its other form, a block at a time: from plain to compressed, or back.
//!
//! No pin is held in between, so the item is looked up anew for each block. The new form is written
//! only when that leaves clients their room.

use std::sync::Arc;
use std::time::Duration;

use tenure_store::Item;

use super::work::Work;
use crate::cache::{Form, Member, Tenant, Urgency, Value};
use crate::cleaner::context::Context;
use crate::compression::{BLOCK_BYTES, Encoder, saves_enough};
use crate::time::Now;

/// It is given up if the cleaner has not made room for it by then.
const PATIENCE: Duration = Duration::from_secs(2);

pub enum Progress {
    Partial,
    /// Done, or given up.
    Over,
    LacksSegments(usize),
}

pub struct Conversion {
    tenant: Arc<Tenant>,
    key: Box<[u8]>,
    /// The tick of the item's write, which tells it from any later one of its key.
    written: u64,
    was_compressed: bool,
    next_block: usize,
    output: Vec<u8>,
    /// How much of that its tenant has been charged for.
    charged_bytes: usize,
    waits_since: Option<Now>,
}

impl Conversion {
    pub fn of(member: &Member, item: Item) -> Self {
        Self {
            tenant: member.tenant.clone(),
            key: item.key().into(),
            written: item.written(member.tenant.ticks()),
            was_compressed: item.is_compressed(),
            next_block: 0,
            output: Vec::new(),
            charged_bytes: 0,
            waits_since: None,
        }
    }

    pub fn shrinks(&self) -> bool {
        !self.was_compressed
    }

    pub fn advance(&mut self, context: &Context, work: &mut Work) -> Progress {
        let Some((member, item)) = self.find(context) else {
            return Progress::Over;
        };
        let value = Value::of(item, &member.tenant);
        let blocks = value.bytes().div_ceil(BLOCK_BYTES);
        if self.next_block < blocks {
            let done_bytes = value.bytes().min((self.next_block + 1) * BLOCK_BYTES);
            work.add(
                member.tenant.slot,
                done_bytes - self.next_block * BLOCK_BYTES,
            );
            self.convert_block(value);
            context.yield_point.offer();
            if self.shrinks() && !saves_enough(done_bytes, self.output.len()) {
                return Progress::Over;
            }
        }
        if self.next_block < blocks {
            self.charge_for(self.output.len());
            return Progress::Partial;
        }
        self.store(context, member, item)
    }

    fn find<'p>(&self, context: &Context<'p>) -> Option<(&'p Member, Item<'p>)> {
        let member = context.directory.owner(self.tenant.slot)?;
        let item = context
            .pin
            .get(&context.cache.store.key(member.tenant.slot, &self.key))?;
        let is_same = Arc::ptr_eq(&member.tenant, &self.tenant)
            && item.written(self.tenant.ticks()) == self.written
            && item.is_compressed() == self.was_compressed;
        let is_allowed = self.was_compressed || member.spec.compresses(&self.key);
        (is_same && is_allowed && !context.drop_if_invalid(item)).then_some((member, item))
    }

    fn convert_block(&mut self, value: Value) {
        if self.was_compressed {
            self.output.reserve_exact(value.bytes() - self.output.len());
            value.append_block_to(self.next_block, &mut self.output);
        } else {
            let encoder = Encoder::default();
            let envelope = encoder.envelope(value.bytes());
            if self.next_block == 0 {
                envelope.write(&mut self.output);
            }
            let mut block = Vec::with_capacity(BLOCK_BYTES);
            value.append_block_to(self.next_block, &mut block);
            encoder.compress_block(envelope, &block, &mut self.output);
        }
        self.next_block += 1;
    }

    fn store<'p>(&mut self, context: &Context<'p>, member: &Member, item: Item<'p>) -> Progress {
        let cache = context.cache;
        // One more for the chunks' headers, and for what does not fit the open segment.
        let segments = self.output.len() / context.segment_bytes() + 1;
        if cache.store.free_segments() < segments + cache.reserve_segments() / 2 {
            let waited = context
                .now
                .since(*self.waits_since.get_or_insert(context.now));
            return if cache.settings.evictions && waited < PATIENCE {
                Progress::LacksSegments(segments)
            } else {
                Progress::Over
            };
        }
        // The tenant is about to be charged for the item in its place.
        self.charge_for(0);
        let form = Form {
            bytes: &self.output,
            is_compressed: self.shrinks(),
        };
        if cache.rewrite(context.pin, member, item, form, context.writer) && self.shrinks() {
            context.compact_those_worth_it(item.segments().collect(), Urgency::High);
        }
        Progress::Over
    }

    fn charge_for(&mut self, bytes: usize) {
        if bytes != self.charged_bytes {
            self.tenant.charge_for_buffer(self.charged_bytes, bytes);
            self.charged_bytes = bytes;
        }
    }
}

impl Drop for Conversion {
    fn drop(&mut self) {
        self.charge_for(0);
    }
}
