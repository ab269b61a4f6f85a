//! When a token is renewed, when it stops being served, and how failures are spaced. The same rules
//! hold for a token in memory and for one from disk.

use std::time::Duration;

use crate::{error::Error, time::Moment, token::Token};

/// Node's client counts a token as stale in its last 300 s.
const PREFERRED_MARGIN: Duration = Duration::from_secs(330);
/// Most of Google's clients discard a token in its last 225 s, and Rust's in its last 240 s. They
/// then ask a metadata server again for every call.
const CLIENTS_MARGIN: Duration = Duration::from_secs(245);
/// Keeping that margin is not worth more frequent exchanges than this.
const SHORTEST_EARLY_RENEWAL: Duration = Duration::from_secs(30);
/// What a request needs to reach the API before the token ends.
const TRANSIT: Duration = Duration::from_secs(10);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub(super) struct Lease {
    pub(super) token: Token,
    /// Until then there is nothing to do but serve the token. Never after `usable_until`.
    pub(super) renew_at: Moment,
    pub(super) usable_until: Moment,
    /// From issue to expiry.
    life: Duration,
}

impl Lease {
    /// Leaves at least a quarter of the life, and up to a tenth more at random to spread a fleet.
    pub(super) fn begin(token: Token, now: Moment) -> Self {
        let life = now.until(token.expiry());
        let margin = (life / 4).max(PREFERRED_MARGIN.min(life * 2 / 5))
            + life.mul_f64(fastrand::f64() / 10.0);
        Self::resume(token, life, life.saturating_sub(margin), now)
    }

    /// For a token that was issued earlier, and is due in `renew_in`.
    pub(super) fn resume(token: Token, life: Duration, renew_in: Duration, now: Moment) -> Self {
        let usable_for = now
            .until(token.expiry())
            .saturating_sub(TRANSIT.min(life / 10));
        Self {
            token,
            life,
            renew_at: now.plus(renew_in.min(usable_for)),
            usable_until: now.plus(usable_for),
        }
    }

    /// Renews before Google's clients would discard the token, if it lives long enough for that.
    pub(super) fn for_google_clients(self, now: Moment) -> Self {
        if self.life < CLIENTS_MARGIN + SHORTEST_EARLY_RENEWAL {
            return self;
        }
        let early = now.plus(
            now.until(self.token.expiry())
                .saturating_sub(CLIENTS_MARGIN),
        );
        Self {
            renew_at: self.renew_at.min(early),
            ..self
        }
    }

    pub(super) fn postponed(&self, until: Moment) -> Self {
        Self {
            renew_at: until.min(self.usable_until),
            ..self.clone()
        }
    }
}

/// Nothing after one failure, so that a corrected cause works at once; then 1, 2, 4 ... 30 s at most.
pub(super) fn backoff(failures: u32, error: &Error) -> Duration {
    let ceiling = match failures.checked_sub(2) {
        Some(doublings) => Duration::from_secs(1 << doublings.min(8)).min(LONGEST_BACKOFF),
        None => Duration::ZERO,
    };
    let asked = error
        .retry_after()
        .unwrap_or_default()
        .min(LONGEST_RETRY_AFTER);
    ceiling.mul_f64(0.5 + fastrand::f64() / 2.0).max(asked)
}
