//! A key that has found its tenant, and has been hashed.

use crate::cache::{Member, Tenant};

/// Its bytes last for `'k`, and its session for `'p`.
pub struct Key<'k, 'p> {
    pub member: &'p Member,
    pub(super) stored: tenure_store::Key<'k>,
}

impl<'k, 'p> Key<'k, 'p> {
    #[inline]
    pub fn tenant(&self) -> &'p Tenant {
        &self.member.tenant
    }

    pub fn bytes(&self) -> &'k [u8] {
        self.stored.bytes()
    }

    #[inline]
    pub(super) fn hash(&self) -> u64 {
        self.stored.hash()
    }
}
