//! Turns ticks into real time.
//!
//! That is done for every item that is ranked, and a binary search of the server's moments would
//! take longer than all the rest. So an index leads from a tick's rough age straight to its moment.

use std::cell::RefCell;

use crate::host::{self, Moment};

/// The server adds a moment early in each second. Asking this often finds it soon enough.
const REFRESH_MILLIS: u64 = 100;

/// The bits of an `f32`'s mantissa that play no part in its bucket. That leaves 128 buckets for each
/// doubling of the distance, so a bucket seldom reaches into more than two seconds.
const IGNORED_BITS: u32 = 23 - 7;
/// Added to each distance. Below this, most buckets would lie between two whole numbers.
const LEAST_DISTANCE: u64 = 128;

/// One second in which the clock moved.
#[derive(Clone, Copy)]
struct Second {
    last_tick: u64,
    unix_second: u32,
    seconds_per_tick: f32,
}

struct Timeline {
    /// Oldest first.
    seconds: Vec<Second>,
    /// For each bucket of distances from `last_tick`, the latest of `seconds` that it reaches into.
    index: Vec<u16>,
    /// Of the last of `seconds`. Later ticks fell in the present second.
    last_tick: u64,
    /// When `seconds` were fetched, and whether they still hold for the present batch.
    fetched_millis: Option<u64>,
    is_fresh: bool,
    /// The time of the present batch.
    now: u64,
    unix_millis: u64,
    unix_seconds: f64,
    /// For the ticks of the present second.
    seconds_per_tick: f64,
}

thread_local! {
    static TIMELINE: RefCell<Timeline> = const {
        RefCell::new(Timeline {
            seconds: Vec::new(),
            index: Vec::new(),
            last_tick: 0,
            fetched_millis: None,
            is_fresh: false,
            now: 0,
            unix_millis: 0,
            unix_seconds: 0.0,
            seconds_per_tick: 0.0,
        })
    };
}

pub(crate) fn begin_batch(now: u64, unix_millis: u64) {
    TIMELINE.with_borrow_mut(|timeline| {
        timeline.now = now;
        timeline.unix_millis = unix_millis;
        timeline.is_fresh = false;
    });
}

/// The seconds from a tick of the tenant's clock until the present batch.
///
/// It is right to within a second, and after half a minute to within a tenth. Within each second,
/// ticks are taken to be evenly spread.
///
/// ```
/// # use tenure_sdk::{Item, Policy, seconds_since};
/// # #[derive(Default)]
/// # struct OldestValueFirst;
/// # impl Policy for OldestValueFirst {
/// fn rank(&mut self, item: &Item) -> f64 {
///     -seconds_since(item.written())
/// }
/// # }
/// ```
#[inline(always)]
pub fn seconds_since(tick: u64) -> f64 {
    TIMELINE.with_borrow_mut(|timeline| {
        if !timeline.is_fresh {
            timeline.refresh();
        }
        timeline.seconds_since(tick)
    })
}

/// A float's bits rise with its logarithm, so the leading ones serve as one. The distance is made
/// signed since that is quicker to convert.
#[inline(always)]
fn bucket_of(distance: u64) -> usize {
    let bits = ((distance + LEAST_DISTANCE) as i64 as f32).to_bits();
    ((bits - (LEAST_DISTANCE as f32).to_bits()) >> IGNORED_BITS) as usize
}

impl Timeline {
    #[cold]
    fn refresh(&mut self) {
        let millis = self.unix_millis;
        let is_recent = |fetched: u64| fetched / REFRESH_MILLIS == millis / REFRESH_MILLIS;
        if !self.fetched_millis.is_some_and(is_recent) {
            self.rebuild(&host::timeline(millis));
            self.fetched_millis = Some(millis);
        }
        let ticks = self.now.saturating_sub(self.last_tick).max(1);
        self.seconds_per_tick = (millis % 1000) as f64 / 1000.0 / ticks as f64;
        self.unix_seconds = millis as f64 / 1000.0;
        self.is_fresh = true;
    }

    fn rebuild(&mut self, moments: &[Moment]) {
        self.last_tick = moments.last().map_or(0, |moment| moment.tick);
        self.seconds.clear();
        let mut earlier_tick = 0;
        for &Moment { tick, unix_second } in moments {
            self.seconds.push(Second {
                last_tick: tick,
                unix_second,
                seconds_per_tick: 1.0 / tick.saturating_sub(earlier_tick).max(1) as f32,
            });
            earlier_tick = tick;
        }
        self.index.clear();
        for number in (0..moments.len()).rev() {
            let earlier_tick = moments[..number].last().map_or(0, |moment| moment.tick);
            let furthest = bucket_of(self.last_tick.saturating_sub(earlier_tick));
            self.index
                .resize(self.index.len().max(furthest + 1), number as u16);
        }
    }

    #[inline(always)]
    fn seconds_since(&self, tick: u64) -> f64 {
        if tick > self.last_tick || self.seconds.is_empty() {
            return self.now.saturating_sub(tick) as i64 as f64 * self.seconds_per_tick;
        }
        let mut number = usize::from(self.index[bucket_of(self.last_tick - tick)]);
        while number > 0 && self.seconds[number - 1].last_tick >= tick {
            number -= 1;
        }
        let second = self.seconds[number];
        let ticks_before_its_end = (second.last_tick - tick) as i64 as f64;
        let since_its_end = self.unix_seconds - f64::from(second.unix_second) - 1.0;
        let seconds = since_its_end + ticks_before_its_end * f64::from(second.seconds_per_tick);
        if seconds > 0.0 { seconds } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_tick_is_found_in_its_second_however_uneven_the_traffic() {
        let mut moments = Vec::new();
        let mut tick = 0;
        for step in 0..250u32 {
            tick += [1, 3, 100_000, 7, 1 << 30][step as usize % 5];
            let unix_second = step * 3;
            moments.push(Moment { tick, unix_second });
        }
        begin_batch(tick + 10, 1_000_500);
        TIMELINE.with_borrow_mut(|timeline| {
            timeline.rebuild(&moments);
            timeline.fetched_millis = Some(1_000_500);
        });
        for (earlier, moment) in moments.iter().zip(&moments[1..]) {
            let end = 1000.5 - f64::from(moment.unix_second) - 1.0;
            assert_eq!(seconds_since(moment.tick), end);
            assert!((end..end + 1.001).contains(&seconds_since(earlier.tick + 1)));
        }
        assert_eq!(seconds_since(tick + 5), 0.25);
        assert!(seconds_since(0) > 1000.0);
    }
}
