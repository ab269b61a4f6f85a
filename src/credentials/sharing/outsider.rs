//! What stays the same in a provider's tokens for as long as the identity does.

use std::collections::BTreeMap;

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json, value::RawValue};

use crate::{
    idp::{claims::jwt_payload, token::SubjectToken},
    secret::Secret,
};

/// Claims that change on every issue and say nothing of who the token is for.
const PER_ISSUE_CLAIMS: [&str; 8] = ["iat", "nbf", "exp", "jti", "nonce", "uti", "aio", "rh"];
/// Larger ones would take too much memory as a tree, and are known by their whole text.
const LARGEST_CLAIMS: usize = 256 << 10;
/// All that a float is sure to keep.
const EXACT_DIGITS: usize = 15;

/// An outside identity, as it stands in the key of a stored token.
#[derive(PartialEq)]
pub(super) struct Outsider(pub(super) Value);

impl Outsider {
    pub(super) fn of(subject: &SubjectToken) -> Self {
        let who = match &subject.identity {
            Some(key) => json!(["key", hash(key)]),
            None => {
                lasting_claims(subject).unwrap_or_else(|| json!(["token", hash(subject.secret())]))
            }
        };
        Self(json!([subject.token_type().urn(), who]))
    }
}

fn lasting_claims(subject: &SubjectToken) -> Option<Value> {
    subject.claims().subject.as_ref()?;
    let payload =
        jwt_payload(subject.secret().expose()).filter(|payload| payload.len() <= LARGEST_CLAIMS)?;
    let claims: BTreeMap<String, &RawValue> = serde_json::from_str(&payload).ok()?;
    let lasting = claims
        .into_iter()
        .filter(|(name, _)| !PER_ISSUE_CLAIMS.contains(&name.as_str()));
    lasting.map(|(name, raw)| claim(&name, raw.get())).collect()
}

/// Parsed, two long numbers can come out the same, so a claim with one stands as its text.
fn claim(name: &str, text: &str) -> Option<Value> {
    if has_inexact_number(text) {
        return Some(json!([name, "as written", text]));
    }
    Some(json!([name, serde_json::from_str::<Value>(text).ok()?]))
}

fn has_inexact_number(json: &str) -> bool {
    let is_inexact = |word: &str| {
        let is_integer = word.parse::<u64>().is_ok() || word.parse::<i64>().is_ok();
        let is_exact_float =
            word.matches(char::is_numeric).count() <= EXACT_DIGITS && !word.contains(['e', 'E']);
        word.contains(char::is_numeric) && !is_integer && !is_exact_float
    };
    let without_escapes = json.replace(r"\\", "").replace(r#"\""#, "");
    let outside_strings = without_escapes.split('"').step_by(2);
    outside_strings
        .flat_map(|part| part.split(|c: char| "[]{}:,".contains(c) || c.is_whitespace()))
        .any(is_inexact)
}

pub(super) fn hash(secret: &Secret) -> String {
    BASE64_STANDARD.encode(digest(&SHA256, secret.expose().as_bytes()))
}

#[cfg(test)]
mod tests {
    use base64::prelude::BASE64_URL_SAFE_NO_PAD;

    use super::*;

    fn outsider(claims: &str) -> Value {
        let payload = BASE64_URL_SAFE_NO_PAD.encode(format!(r#"{{"sub": "s", {claims}}}"#));
        Outsider::of(&SubjectToken::jwt(format!("h.{payload}.s"))).0[1].clone()
    }

    #[test]
    fn numbers_that_a_float_confuses_stay_apart() {
        for claim in [
            r#""id": 10823456789012345678N"#,
            r#""a": {"\\": ["\"", 0.1000000000000000000N]}"#,
            r#""id": Ne-999"#,
        ] {
            assert_ne!(
                outsider(&claim.replace('N', "1")),
                outsider(&claim.replace('N', "2")),
                "{claim}"
            );
        }
    }

    #[test]
    fn all_other_claims_stand_as_in_version_1() {
        let claims = r#""z": [18446744073709551615, -7, 1.5, true], "id": "108234567890123456781", "exp": 1900000000.1234567"#;
        let expected = r#"[["id","108234567890123456781"],["sub","s"],["z",[18446744073709551615,-7,1.5,true]]]"#;
        assert_eq!(outsider(claims).to_string(), expected);
    }
}
