//! What has led to a new configuration, where that alters what is done with it.

#[derive(Clone, Copy, PartialEq)]
pub enum Occasion<'t> {
    Start,
    /// `tenure config check`.
    Check,
    /// It also undoes a client's `cache_memlimit`.
    Reload,
    Edit,
    /// An edit after which this tenant's policy starts afresh, even if it is the same.
    NewPolicy(&'t str),
    /// Likewise, and the policy that goes is not kept for the next rollback.
    Rollback(&'t str),
    /// An edit by which this tenant goes, and its items move to the tenants that now get its keys.
    HandBack(&'t str),
}

impl<'t> Occasion<'t> {
    /// An edit has somebody waiting who can mend it, so it is refused rather than set back.
    pub fn is_edit(self) -> bool {
        !matches!(self, Self::Start | Self::Check | Self::Reload)
    }

    pub fn tenant_with_fresh_policy(self) -> Option<&'t str> {
        match self {
            Self::NewPolicy(name) | Self::Rollback(name) => Some(name),
            _ => None,
        }
    }

    pub fn tenant_handing_back(self) -> Option<&'t str> {
        match self {
            Self::HandBack(name) => Some(name),
            _ => None,
        }
    }
}
