//! Turns ticks into real time.

use std::cell::RefCell;

/// The server adds a moment early in each second. Asking this often finds it soon enough.
const REFRESH_MILLIS: u64 = 100;

/// The ticks after the previous moment's, up to `tick`, fell in about this second.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub tick: u64,
    pub unix_second: u32,
}

struct Timeline {
    /// Oldest first.
    moments: Vec<Moment>,
    /// `None` if the moments must be fetched before they are used.
    fetched_millis: Option<u64>,
    /// The time of the present batch.
    now: u64,
    unix_millis: u64,
}

thread_local! {
    static TIMELINE: RefCell<Timeline> = const {
        RefCell::new(Timeline { moments: Vec::new(), fetched_millis: None, now: 0, unix_millis: 0 })
    };
}

pub(crate) fn begin_batch(now: u64, unix_millis: u64) {
    TIMELINE.with_borrow_mut(|timeline| {
        timeline.now = now;
        timeline.unix_millis = unix_millis;
        let is_old = |millis: &mut u64| unix_millis.abs_diff(*millis) >= REFRESH_MILLIS;
        let is_of_another_second = |millis: &mut u64| *millis / 1000 != unix_millis / 1000;
        timeline
            .fetched_millis
            .take_if(|millis| is_old(millis) || is_of_another_second(millis));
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
#[inline]
pub fn seconds_since(tick: u64) -> f64 {
    TIMELINE.with_borrow_mut(|timeline| {
        if timeline.fetched_millis.is_none() {
            timeline.fetch();
        }
        timeline.seconds_since(tick)
    })
}

impl Timeline {
    #[cold]
    fn fetch(&mut self) {
        #[cfg(target_arch = "wasm32")]
        let moments = crate::guest::timeline();
        #[cfg(not(target_arch = "wasm32"))]
        let moments = crate::testing::timeline(self.unix_millis);
        self.moments = moments;
        self.fetched_millis = Some(self.unix_millis);
    }

    #[inline]
    fn seconds_since(&self, tick: u64) -> f64 {
        let index = self.moments.partition_point(|moment| moment.tick < tick);
        let first_tick = self.moments[..index].last().map_or(0, |moment| moment.tick);
        let (last_tick, unix_second) = match self.moments.get(index) {
            Some(moment) => (moment.tick, u64::from(moment.unix_second)),
            None => (self.now, self.unix_millis / 1000),
        };
        // Signed, since those are quicker to turn into floats.
        let since_start = self.unix_millis.saturating_sub(unix_second * 1000) as i64 as f64;
        let ticks_in_second = last_tick.saturating_sub(first_tick).max(1) as i64 as f64;
        let part = (tick - first_tick) as i64 as f64 / ticks_in_second;
        let length = if since_start < 1000.0 {
            since_start
        } else {
            1000.0
        };
        let millis = since_start - length * part;
        if millis > 0.0 { millis * 0.001 } else { 0.0 }
    }
}
