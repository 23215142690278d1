//! Spends a part of the write budget on the best items. Each tenant has one, and all have another in common.
//!
//! An allowance has a *credit* of bytes, which time adds to. An item is written if that would also pay for
//! all better items that were offered of late. So as the credit runs low, only the best get through, and
//! what is spent comes to equal what is added.

/// Worths within a factor of about 1.2 count as equal.
const GRADES_PER_DOUBLING: f32 = 4.0;
const GRADES: usize = 256;
/// Of the lowest grade: a chance of one in a million for a value of 16 MiB, at a microsecond a miss.
const LEAST_WORTH_LOG2: f32 = -44.0;

const HISTORY_PER_WINDOW: u64 = 8;

#[derive(Default)]
pub struct Allowance {
    credit_bytes: u64,
    most_credit_bytes: u64,
    /// What was taken beyond the credit. It is paid off first.
    debt_bytes: u64,
    /// Since the start.
    ever_offered_bytes: u64,
    /// By grade. Empty until the first offer.
    offered_bytes: Vec<u64>,
    all_offered_bytes: u64,
}

impl Allowance {
    /// What is offered fades by half each time that it has come to this. The longer that is, the less of the
    /// credit goes on a stretch of poor items, but the more of it lies idle.
    fn window_bytes(&self) -> u64 {
        (self.ever_offered_bytes / HISTORY_PER_WINDOW).min(self.most_credit_bytes)
    }

    /// What the credit lacks of paying for all that was offered of late.
    pub fn wanted_bytes(&self, most_credit_bytes: u64) -> u64 {
        self.all_offered_bytes
            .min(most_credit_bytes)
            .saturating_sub(self.credit_bytes)
    }

    pub fn add(&mut self, bytes: u64, most_credit_bytes: u64) {
        self.most_credit_bytes = most_credit_bytes;
        let repaid = bytes.min(self.debt_bytes);
        self.debt_bytes -= repaid;
        self.credit_bytes = (self.credit_bytes + bytes - repaid).min(most_credit_bytes);
    }

    /// Takes `bytes` for an item that cannot be declined, however large. False while an earlier one is owed for.
    pub fn borrow(&mut self, bytes: u64) -> bool {
        if self.debt_bytes > 0 {
            return false;
        }
        self.debt_bytes = bytes.saturating_sub(self.credit_bytes);
        self.credit_bytes = self.credit_bytes.saturating_sub(bytes);
        true
    }

    /// Says whether an item is to be written, and then takes its `bytes` off the credit. Its `worth` is
    /// the cost of misses that it is expected to save for each byte.
    pub fn admit(&mut self, worth: f32, bytes: u64) -> bool {
        let grade = (worth.log2() - LEAST_WORTH_LOG2) * GRADES_PER_DOUBLING;
        let grade = (grade as usize).min(GRADES - 1);
        self.offered_bytes.resize(GRADES, 0);
        self.offered_bytes[grade] += bytes;
        self.all_offered_bytes += bytes;
        self.ever_offered_bytes += bytes;
        if self.all_offered_bytes > self.window_bytes() {
            for offered in &mut self.offered_bytes {
                *offered /= 2;
            }
            self.all_offered_bytes /= 2;
        }
        let better_bytes: u64 = self.offered_bytes[grade + 1..].iter().sum();
        let can_pay = better_bytes + bytes <= self.credit_bytes;
        if can_pay {
            self.credit_bytes -= bytes;
        }
        can_pay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_for_three_tenths_goes_to_the_best_three_tenths() {
        let mut allowance = Allowance::default();
        let mut admitted = [0; 10];
        for _ in 0..10_000 {
            allowance.add(300, 20_000);
            for (class, count) in admitted.iter_mut().enumerate() {
                *count += u32::from(allowance.admit((class as f32).exp2(), 100));
            }
        }
        // Each fading frees credit for the best of those that are being declined. So the two classes at the
        // margin share a tenth, and the others are all but untouched.
        assert!(
            admitted[8..].iter().all(|&count| count > 9900),
            "{admitted:?}"
        );
        assert!(
            admitted[..6].iter().all(|&count| count < 100),
            "{admitted:?}"
        );
        assert!(admitted[7] > admitted[6], "{admitted:?}");
        assert!(
            (29_000..=30_000).contains(&admitted.iter().sum::<u32>()),
            "{admitted:?}"
        );
    }
}
