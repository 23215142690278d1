//! What things are worth when they can only be given up in a fixed order.

/// Takes (bytes, worth of a byte), from the last to be given up to the first.
///
/// Where something dear must go before something cheap can, both are in effect worth their mean.
/// Returns each element's worth after all such pooling, so that it never rises along the order.
/// This is isotonic regression, by pooling adjacent violators.
pub fn pool(elements: impl Iterator<Item = (f64, f64)>) -> Vec<f64> {
    struct Pool {
        elements: usize,
        bytes: f64,
        worth: f64,
    }
    let mut pools: Vec<Pool> = Vec::new();
    for (bytes, worth) in elements {
        let mut pool = Pool {
            elements: 1,
            bytes,
            worth,
        };
        while let Some(before) = pools.pop_if(|before| before.worth <= pool.worth) {
            pool.elements += before.elements;
            pool.bytes += before.bytes;
            pool.worth +=
                (before.worth - pool.worth) * before.bytes / pool.bytes.max(f64::MIN_POSITIVE);
        }
        pools.push(pool);
    }
    debug_assert!(pools.is_sorted_by(|before, after| before.worth >= after.worth));
    pools
        .iter()
        .flat_map(|pool| std::iter::repeat_n(pool.worth, pool.elements))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::pool;

    #[test]
    fn a_dear_item_shields_the_cheap_ones_that_would_go_after_it() {
        let elements = [(1.0, 9.0), (3.0, 0.0), (1.0, 8.0), (5.0, 1.0)];
        assert_eq!(pool(elements.into_iter()), [9.0, 2.0, 2.0, 1.0]);
    }
}
