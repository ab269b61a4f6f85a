//! When a token is renewed, when it stops being served, and how failures are spaced.

use std::time::Duration;

use crate::{Error, Token, time::Moment};

/// Google's clients count a token as stale in its last 300 s, and ask `wif serve` again and again.
const PREFERRED_MARGIN: Duration = Duration::from_secs(330);
/// What a request needs to reach the API before the token ends.
const TRANSIT: Duration = Duration::from_secs(10);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);

/// Leaves at least a quarter of the life, and up to a tenth more at random to spread a fleet.
pub(super) fn renew_at(token: &Token, now: Moment) -> Moment {
    let life = now.until(token.expiry());
    let margin = (life / 4).max(PREFERRED_MARGIN.min(life * 2 / 5)) + life.mul_f64(fastrand::f64() / 10.0);
    now.plus(life.saturating_sub(margin))
}

pub(super) fn usable_until(token: &Token, now: Moment) -> Moment {
    let life = now.until(token.expiry());
    now.plus(life.saturating_sub(TRANSIT.min(life / 10)))
}

/// Nothing after one failure, so that a corrected cause works at once; then 1, 2, 4 ... 30 s at most.
pub(super) fn backoff(failures: u32, error: &Error) -> Duration {
    let ceiling = match failures.checked_sub(2) {
        Some(doublings) => Duration::from_secs(1 << doublings.min(8)).min(LONGEST_BACKOFF),
        None => Duration::ZERO,
    };
    let asked = error.retry_after().unwrap_or_default().min(LONGEST_RETRY_AFTER);
    ceiling.mul_f64(0.5 + fastrand::f64() / 2.0).max(asked)
}
