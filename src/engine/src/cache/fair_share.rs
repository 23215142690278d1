//! How much of what is small is kept, however seldom it is used.
//!
//! A session or a lock cannot be made again, and nothing shows what losing it costs. Such state
//! takes little room, so each kind of item, and each tenant, gets a *fair share*. For example, in
//! 64 MiB that is 2 MiB:
//!
//! | It holds | Lost in the last turnover | Kept for it |
//! | --- | --- | --- |
//! | 1 MiB of sessions | nothing | all |
//! | 5 MiB of slow junk | 1 MiB | its newest 1.5 MiB |
//! | 50 MiB of pages | 60 MiB | nothing: a share would turn over too fast to be of use |

/// A share is this fraction of the memory,
const MEMORY_PER_SHARE: u64 = 32;
/// or less, so that all shares in use take no more than this fraction.
const MEMORY_PER_ALL_SHARES: u64 = 4;
/// A share shrinks by this many bytes for each that was lost. Shrinking causes losses too, so this
/// must be well below 1.
const SHRINKING_PER_LOST_BYTE: f64 = 0.5;

#[derive(Clone, Copy)]
pub struct Claim {
    pub held_bytes: u64,
    /// Evicted in about the last turnover of the cache.
    pub lost_bytes: u64,
    /// When shares have to be cut, it keeps this many times as much as a claim of weight 1.
    pub weight: u64,
}

/// For each claim, the bytes up to which it is spared. That may be more than it holds.
pub fn fair_shares(claims: &[Claim], memory: u64) -> Vec<u64> {
    let share_of = |claim: &Claim| {
        let shrinking = (claim.lost_bytes as f64 * SHRINKING_PER_LOST_BYTE) as u64;
        (memory / MEMORY_PER_SHARE).saturating_sub(shrinking)
    };
    let in_use = claims.iter().map(|claim| Wish {
        bytes: share_of(claim).min(claim.held_bytes),
        weight: claim.weight,
    });
    let level = water_level(in_use.collect(), memory / MEMORY_PER_ALL_SHARES);
    claims
        .iter()
        .map(|claim| share_of(claim).min(level.saturating_mul(claim.weight)))
        .collect()
}

pub struct Wish {
    pub bytes: u64,
    /// At least 1.
    pub weight: u64,
}

/// The highest limit, for each unit of weight, with which all wishes fit in `room`. This is max-min
/// fairness: small wishes are met whole, and large ones get the same for their weight.
pub fn water_level(mut wishes: Vec<Wish>, mut room: u64) -> u64 {
    wishes.sort_unstable_by_key(|wish| wish.bytes.div_ceil(wish.weight));
    let mut weight_left: u64 = wishes.iter().map(|wish| wish.weight).sum();
    for wish in wishes {
        let level = room / weight_left;
        if wish.bytes > level * wish.weight {
            return level;
        }
        room -= wish.bytes;
        weight_left -= wish.weight;
    }
    u64::MAX
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn claim(held_bytes: u64, lost_bytes: u64) -> Claim {
        Claim {
            held_bytes,
            lost_bytes,
            weight: 1,
        }
    }

    #[test]
    fn a_share_shrinks_with_what_is_lost() {
        let claims = [
            claim(MIB, 0),
            claim(5 * MIB, MIB),
            claim(50 * MIB, 60 * MIB),
        ];
        assert_eq!(fair_shares(&claims, 64 * MIB), [2 * MIB, 3 * MIB / 2, 0]);
    }

    #[test]
    fn many_claims_divide_a_quarter_and_the_smallest_are_met_whole() {
        let mut claims = vec![claim(2 * MIB, 0); 30];
        claims.extend([claim(MIB / 4, 0); 4]);
        assert_eq!(fair_shares(&claims, 64 * MIB), [MIB / 2; 34]);
    }

    #[test]
    fn a_heavier_claim_is_cut_less_and_gets_no_more_than_a_share() {
        let shares = |others: usize| {
            let mut claims = vec![claim(9 * MIB, 0); others + 1];
            claims[0].weight = 4;
            let shares = fair_shares(&claims, 64 * MIB);
            (shares[0], shares[1])
        };
        assert_eq!(shares(14), (2 * MIB, MIB));
        assert_eq!(shares(60), (MIB, MIB / 4));
    }
}
