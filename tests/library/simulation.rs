//! The cache over a long life, on paused time.

use std::{sync::Mutex, time::Duration};

use serde_json::json;
use tokio::time::sleep;

use crate::{
    fake::{Answer, Fake, seconds},
    support::ACCOUNT,
};

#[tokio::test(start_paused = true)]
#[cfg_attr(
    windows,
    ignore = "each step of paused time is a call to Wine's server"
)]
async fn thirty_days_of_faults_outages_and_clock_steps() {
    const DAY: u64 = 86_400;
    // Every third day starts with two hours in which nothing works.
    let is_outage = |at: Duration| at.as_secs() > DAY && at.as_secs() % (3 * DAY) < 7200;
    let mut dice = fastrand::Rng::with_seed(30);
    let network_dice = Mutex::new(dice.fork());
    // The crate's jitter draws on this thread's generator.
    fastrand::seed(30);
    let fake = Fake::new(move |seen| {
        match network_dice
            .lock()
            .unwrap()
            .u8(..if is_outage(seen.at) { 4 } else { 25 })
        {
            0 => Answer::Broken,
            1 => Answer::Silence,
            2 => Answer::new(503, ""),
            3 => Answer::new(429, "").header("retry-after", "7"),
            4 => Answer::new(200, "{\"access_tok"),
            _ if seen.path() == "/v1/token" => Answer::token(seen, 3600),
            _ => Answer::new(
                200,
                json!({"accessToken": seen.at.as_secs().to_string(), "expireTime": "2040-01-01T00:00:00Z"}),
            ),
        }
    });
    let credentials = fake.builder().service_account(ACCOUNT).build().unwrap();
    while credentials.access_token().await.is_err() {
        sleep(seconds(5)).await;
    }

    let mut last_outage = None;
    while fake.elapsed() < seconds(30 * DAY) {
        let (pause, step) = (dice.u64(1..120), dice.i64(-200..200));
        sleep(seconds(pause)).await;
        fake.step_clock(if pause == 1 { step } else { 0 });
        let asked = fake.elapsed();
        last_outage = Some(asked).filter(|at| is_outage(*at)).or(last_outage);
        let outcome = credentials.access_token().await;
        if last_outage.is_none_or(|at| asked - at > seconds(1800)) {
            assert!(
                outcome.is_ok() && fake.elapsed() == asked,
                "a caller failed or waited at {asked:?}"
            );
        }
        if let Ok(token) = outcome {
            assert!(
                fake.elapsed() < seconds(token.expose().parse::<u64>().unwrap() + 3600),
                "an expired token was served"
            );
        }
    }
    let calm = fake
        .seen()
        .iter()
        .filter(|seen| !is_outage(seen.at))
        .count();
    assert!(
        calm < 30 * 24 * 5 && fake.count() - calm < 10 * 2 * 600,
        "{calm} requests in calm, {} in all",
        fake.count()
    );
}
