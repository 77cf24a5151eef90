//! Random numbers that can be looked up by time and place. They are hashes, because a generator cannot seek.

/// One of many independent sequences of random numbers.
#[derive(Clone, Copy)]
pub struct Chance(u64);

impl Chance {
    pub fn new(seed: u64) -> Self {
        Self(mix(seed))
    }

    /// Another sequence, which is independent of this one and of those with other labels.
    pub fn fork(self, label: i64) -> Self {
        Self(mix(self.0 ^ label as u64))
    }

    /// The number at `index`, from 0 up to 1.
    pub fn uniform(self, index: i64) -> f64 {
        (self.fork(index).0 >> 11) as f64 / (1_u64 << 53) as f64
    }

    /// A smooth curve within ±1 that takes a new random value every `period`.
    pub fn curve(self, time: i64, period: i64) -> f64 {
        blend(time, period, |step| 2.0 * self.uniform(step) - 1.0)
    }
}

/// Passes smoothly through `value(n)` at each `n * period`.
pub fn blend(at: i64, period: i64, value: impl Fn(i64) -> f64) -> f64 {
    let step = at.div_euclid(period);
    let (from, to) = (value(step), value(step + 1));
    from + (to - from) * ease(at.rem_euclid(period), period)
}

/// Rises smoothly from 0 to 1 as `part` goes from 0 to `whole`.
pub fn ease(part: i64, whole: i64) -> f64 {
    let x = (part as f64 / whole as f64).clamp(0.0, 1.0);
    x * x * (3.0 - 2.0 * x)
}

/// One step of SplitMix64.
fn mix(state: u64) -> u64 {
    let x = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
