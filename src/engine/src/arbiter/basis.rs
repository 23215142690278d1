//! What settled a tenant's target, so that `status` can say why.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Basis {
    /// Memory is free, so nobody has to give any up.
    #[default]
    Spare,
    /// No other tenant holds items.
    Alone,
    /// What its items are worth beside the others'.
    Curve,
    /// An arbiter's own reason, in a few words for people.
    Rule(&'static str),
    Tax,
    Reservation,
    /// Its items are few, or wait to be read.
    Safekeeping,
    /// Its items are moving to or from disk.
    Dump,
    Max,
}
