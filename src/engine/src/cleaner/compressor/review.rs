//! Gives the items of one segment the form that their tenants' plans ask for, and frees the segment.

use std::collections::VecDeque;
use std::sync::Arc;

use tenure_store::{Item, SegmentId};

use super::conversion::Conversion;
use super::work::Work;
use crate::cache::{Form, Heat, Member, Review, Urgency, Value, envelope_of, value_bytes};
use crate::cleaner::context::Context;
use crate::compression::{BLOCK_BYTES, Encoder, LEAST_VALUE_BYTES, Plan, saves_enough};

/// Its buffers are kept only for their allocations.
#[derive(Default)]
pub struct Reviewer {
    plain: Vec<u8>,
    compressed: Vec<u8>,
}

impl Reviewer {
    /// `review` is how far the segment had got. Long values are only added to `conversions`. Says
    /// whether any item has shrunk.
    pub fn review(
        &mut self,
        context: &Context,
        id: SegmentId,
        review: Review,
        conversions: &mut VecDeque<Conversion>,
        work: &mut Work,
    ) -> bool {
        let store = &context.cache.store;
        // Before any plan is read, so that a newer one marks the segment as outdated again.
        Review::Done.set(store, id.index);
        let mut items = items_in(context, id);
        if review == Review::Done {
            items.retain(|&item| !item.is_compressed() && Heat::may_have_been_hot(item));
        }
        items.sort_by_key(|item| item.owner());

        let mut thinned = Vec::new();
        'tenants: for own in items.chunk_by(|a, b| a.owner() == b.owner()) {
            let Some(rules) = context.directory.owner(own[0].owner()).and_then(Rules::of) else {
                continue;
            };
            for (number, &item) in own.iter().enumerate() {
                context.yield_point.offer_at(number);
                let Some(encoder) = rules.encoder_for(item) else {
                    continue;
                };
                if context.cache.writes_are_about_to_wait() {
                    review.set(store, id.index);
                    break 'tenants;
                }
                if context.drop_if_invalid(item) {
                    continue;
                }
                if value_bytes(item) > BLOCK_BYTES {
                    conversions.push_back(Conversion::of(rules.member, item));
                    continue;
                }
                work.add(item.owner(), value_bytes(item));
                if self.compress(context, rules.member, item, encoder) {
                    thinned.extend(item.segments());
                }
                context.yield_point.offer();
            }
        }
        let has_gained = !thinned.is_empty();
        context.compact_those_worth_it(thinned, Urgency::High);
        has_gained
    }

    /// Says whether it has replaced the item.
    fn compress<'p>(
        &mut self,
        context: &Context<'p>,
        member: &Member,
        item: Item<'p>,
        encoder: &Encoder,
    ) -> bool {
        self.plain.clear();
        self.compressed.clear();
        Value::of(item, &member.tenant).append_to(&mut self.plain);
        encoder.compress(&self.plain, &mut self.compressed);

        let room = context.cache.charge(item.log_bytes()) as usize;
        let new_room = room - item.stored_bytes() + self.compressed.len();
        // To leave an old dictionary is worth it for no gain at all, since that may then go.
        let pays = if item.is_compressed() {
            new_room <= room
        } else {
            saves_enough(room, new_room)
        };
        let form = Form {
            bytes: &self.compressed,
            is_compressed: true,
        };
        pays && context
            .cache
            .rewrite(context.pin, member, item, form, context.writer)
    }
}

/// With the item whose first chunks end the segment. Otherwise those would be copied, only to die
/// when the next segment is reviewed.
fn items_in<'p>(context: &Context<'p>, id: SegmentId) -> Vec<Item<'p>> {
    let mut items = Vec::new();
    let mut last_chunk = None;
    for record in context.pin.records(id) {
        items.extend(record.as_item());
        last_chunk = record.as_item().is_none().then_some(record);
    }
    items.extend(last_chunk.and_then(|chunk| context.pin.item_of(chunk)));
    items
}

/// What decides the form of one tenant's items.
struct Rules<'p> {
    member: &'p Member,
    plan: Option<Arc<Plan>>,
    heat: Heat,
    /// For a family that no plan knows yet.
    without_dictionary: Encoder,
}

impl<'p> Rules<'p> {
    fn of(member: &'p Member) -> Option<Self> {
        let tenant = &member.tenant;
        member.spec.compress.then(|| Self {
            member,
            plan: tenant.compression.plan_in_use(),
            heat: Heat::of(tenant, tenant.ticks()),
            without_dictionary: Encoder::default(),
        })
    }

    /// `None` if the item is to stay as it is.
    fn encoder_for(&self, item: Item) -> Option<&Encoder> {
        let envelope = envelope_of(item);
        if envelope.is_none()
            && (item.stored_bytes() < LEAST_VALUE_BYTES || self.heat.is_still_hot(item))
        {
            return None;
        }
        if self.member.spec.keeps_plain(item.key()) || item.record().is_dead() {
            return None;
        }
        let Some(recipe) = self
            .plan
            .as_ref()
            .and_then(|plan| plan.recipe_for(item.key()))
        else {
            return envelope.is_none().then_some(&self.without_dictionary);
        };
        let encoder = recipe.encoder.as_ref()?;
        let has_it_already =
            envelope.is_some_and(|envelope| envelope == encoder.envelope(envelope.value_bytes));
        (!has_it_already).then_some(encoder)
    }
}
