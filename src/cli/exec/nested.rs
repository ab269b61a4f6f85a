//! Answers each `wif` that the program runs.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use gcp_wif::Credentials;
use serde_json::Value;

use crate::cli::{
    Result, blocking,
    outer::{
        channel::{Caller, Listener, Stream},
        message::{self, Answer, Question, Settings},
    },
    report::Report,
    wanted::Wanted,
};

const MOST_AT_ONCE: usize = 8;
const TIME_TO_ASK: Duration = Duration::from_secs(10);

pub(super) struct Nested {
    pub(super) credentials: Credentials,
    pub(super) settings: Settings,
    /// The users of `--allow-uid`.
    pub(super) guests: Vec<u32>,
}

impl Nested {
    /// Never ends.
    pub(super) async fn serve(&self, listener: Listener) {
        let callers = stream::unfold(listener, |mut listener| async {
            loop {
                match listener.accept().await {
                    Ok(connection) => return Some((connection, listener)),
                    // Out of descriptors, most likely. Spinning would not bring any back.
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        });
        let converse = |(mut stream, caller)| async move {
            let answer = self.answer(&mut stream, caller).await;
            message::send_answer(&mut stream, answer).await;
        };
        callers.for_each_concurrent(MOST_AT_ONCE, converse).await;
    }

    async fn answer(&self, stream: &mut Stream, caller: Caller) -> Result<Value> {
        let is_owner = match caller {
            Caller::Owner => true,
            Caller::Other { uid } if self.guests.contains(&uid) => false,
            Caller::Other { .. } => {
                return Err(
                    "the outer `wif exec` does not serve this user: see --allow-uid".into(),
                );
            }
        };
        let asking = Question::receive(stream, is_owner);
        let question = blocking::within(Some(TIME_TO_ASK), "the request", asking).await?;
        if !is_owner && !self.is_open_to_guests(&question) {
            return Err("--allow-uid gives this user only what the metadata server does".into());
        }
        let credentials = &self.credentials;
        Ok(match question {
            Question::Token { wanted, scopes } => wanted.get(credentials, &scopes).await?.to_json(),
            Question::Signature(data) => credentials.sign_blob(&data).await?.bytes.to_json(),
            Question::SignedUrl(wanted) => wanted.get(credentials).await?.to_json(),
            Question::SubjectToken => credentials.subject_token().await?.to_json(),
            Question::Report { offline: true } => {
                Report::of(&credentials.diagnose_offline().await).to_json()
            }
            Question::Report { offline: false } => {
                Report::of(&credentials.diagnose().await).to_json()
            }
            Question::Settings => self.settings.to_json(),
        })
    }

    fn is_open_to_guests(&self, question: &Question) -> bool {
        let Question::Token { wanted, scopes } = question else {
            return matches!(question, Question::Settings);
        };
        let is_plain = matches!(
            wanted,
            Wanted::Access { user: None, .. } | Wanted::Cluster | Wanted::Id { .. }
        );
        is_plain && (scopes.is_empty() || !self.credentials.has_own_scopes())
    }
}
