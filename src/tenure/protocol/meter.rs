//! Charges requests and their bytes to their keys' tenants, and slows a tenant that is over its rate limits.
//!
//! A command [admits](Exchange::admit) each key before it does anything with it. A batch is mostly one tenant's, so bytes
//! are counted only when the tenant changes, and at the end.
//!
//! A connection that finds its tenant in debt sleeps until that debt is paid off, and then has a *turn*, whatever
//! other connections have added since. So they are served in order, and each wakes once for each turn.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tenure_engine::cache::{Counter, Key, Member, Scope};

use super::exchange::Exchange;
use super::pause::{Flow, Pause};
use super::state::Turn;

/// What a turn may use of its tenant's limits. It always has one request.
const TURN: Duration = Duration::from_millis(1);
/// So that a connection soon notices a higher limit.
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

impl<'p> Exchange<'_, '_, 'p> {
    /// After a pause the request is repeated, so call this before it has had any effect.
    #[inline]
    pub fn admit(&mut self, key: &Key<'_, 'p>) -> Flow {
        self.admit_for(key.member)
    }

    /// On the shared listener such a request is nobody's, and goes with the one before it.
    pub fn admit_without_key(&mut self) -> Flow {
        let own_scope = self.state.scope.filter(|&scope| scope != Scope::Shared);
        match own_scope.and_then(|scope| self.session.directory.principal(scope)) {
            Some(member) => self.admit_for(member),
            None => Ok(()),
        }
    }

    #[inline]
    fn admit_for(&mut self, member: &'p Member) -> Flow {
        if self
            .meter
            .member
            .is_some_and(|last| member.is_limited || !std::ptr::eq(last, member))
        {
            self.charge();
        }
        self.meter.member = Some(member);
        if member.is_limited {
            self.await_turn(member)?;
            self.meter.requests = 1;
        }
        Ok(())
    }

    #[inline(never)]
    fn await_turn(&mut self, member: &Member) -> Flow {
        let now = self.session.now;
        let debts = &member.tenant.rate_debts;
        let Some(paid_off_at) = debts.paid_off_at(now) else {
            self.state.turn = None;
            return Ok(());
        };
        // A request whose value is being skipped cannot be repeated.
        if self.state.bytes_to_skip > 0 {
            return Ok(());
        }
        self.state.turn.take_if(|turn| turn.used >= TURN);
        let turn = self.state.turn.get_or_insert_with(|| {
            debts.waits.fetch_add(1, Relaxed);
            Turn {
                begins: paid_off_at,
                used: Duration::ZERO,
            }
        });
        turn.begins = turn.begins.min(paid_off_at);
        if turn.begins <= now {
            return Ok(());
        }
        Err(Pause::Sleep(turn.begins.since(now).min(LONGEST_SLEEP)))
    }

    /// Charges for all since the last call.
    #[inline]
    pub fn charge(&mut self) {
        let meter = &mut self.meter;
        let principal = || self.session.directory.principal(self.state.scope?);
        let Some(member) = meter.member.or_else(principal) else {
            return;
        };
        let read = (meter.read - meter.read_charged) as u64;
        let written = (self.out.bytes() - meter.written_charged) as u64;
        meter.read_charged = meter.read;
        meter.written_charged = self.out.bytes();
        self.session.count(&member.tenant, Counter::BytesRead, read);
        self.session
            .count(&member.tenant, Counter::BytesWritten, written);
        if member.is_limited {
            let requests = std::mem::take(&mut meter.requests);
            let now = self.session.now;
            let used = member.tenant.rate_debts.charge(
                member.spec.rate_limits,
                requests,
                read + written,
                now,
            );
            if let Some(turn) = self.state.turn.as_mut().filter(|turn| turn.begins <= now) {
                turn.used += used;
            }
        }
    }
}
