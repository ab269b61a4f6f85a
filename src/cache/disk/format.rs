//! Version 1 of a stored token.

use http::HeaderValue;

use crate::{
    cache::lease::Lease,
    input::json::JsonObject,
    secret::Secret,
    time::{Moment, Time, from_epoch, remaining, since_epoch},
    token::Token,
};

/// Also part of each file's name, so that releases with different formats leave each other alone.
pub(super) const VERSION: i64 = 1;

pub(super) fn write(lease: &Lease, now: Moment) -> Secret {
    let [written, renew, expires] = [now, lease.renew_at, lease.token.expiry()]
        .map(|moment| since_epoch(moment.wall()).as_secs());
    let times = format!(r#""written_at":{written},"renew_at":{renew},"expires_at":{expires}"#);
    // A `Token` holds only characters that JSON takes as they are.
    [
        &format!(r#"{{"version":{VERSION},{times},"token":""#),
        lease.token.expose(),
        "\"}\n",
    ]
    .concat()
    .into()
}

/// Anything wrong with the file is a miss, and so is a token that may no longer be served.
pub(super) fn read(
    text: &Secret,
    time: &Time,
    quota_project: Option<HeaderValue>,
) -> Option<Lease> {
    let file = JsonObject::parse(text.expose()).ok()?;
    let at = |name| from_epoch(file.integer(name).ok()??);
    let (now, written, expires) = (time.now(), at("written_at")?, at("expires_at")?);
    // Written in the future means that the clock was set back, and the time left is overstated.
    if file.integer("version").ok()? != Some(VERSION) || written > now.wall() {
        return None;
    }
    let token = Token::new(
        &file.secret("token").ok()?,
        now.plus(remaining(now.wall(), expires)),
        time,
    )
    .ok()?;
    let (life, renew_in) = (
        remaining(written, expires),
        remaining(now.wall(), at("renew_at")?),
    );
    Some(Lease::resume(
        token.with_quota_project(quota_project),
        life,
        renew_in,
        now,
    ))
    .filter(|lease| now.is_before(lease.usable_until))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const VERSION_1: &str = include_str!("../../../fixtures/cache/v1.json");

    /// The token, and whether it is due.
    fn state(text: &str, seconds: i64) -> Option<(String, bool)> {
        let time = Time::replaced(move || from_epoch(seconds).unwrap());
        let lease = read(&text.into(), &time, None)?;
        Some((
            lease.token.expose().to_owned(),
            !time.now().is_before(lease.renew_at),
        ))
    }

    #[test]
    fn version_1_opens_until_its_last_ten_seconds() {
        assert_eq!(
            state(VERSION_1, 1_900_000_000),
            Some(("ya29.stored".to_owned(), false))
        );
        assert_eq!(
            state(VERSION_1, 1_900_003_000),
            Some(("ya29.stored".to_owned(), true))
        );
        assert_eq!(
            state(VERSION_1, 1_900_003_589),
            Some(("ya29.stored".to_owned(), true))
        );
        assert_eq!(state(VERSION_1, 1_900_003_590), None);
        assert_eq!(
            state(VERSION_1, 1_899_999_000),
            None,
            "the clock was set back"
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_cut_file_is_a_miss(cut in 0..VERSION_1.trim().len()) {
            prop_assert_eq!(state(&VERSION_1[..cut], 1_900_000_000), None);
        }
    }
}
