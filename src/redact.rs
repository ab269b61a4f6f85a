//! Makes text from servers, tokens and programs fit to show.

use std::collections::HashSet;

use crate::secret::Secret;

const MARK: &str = "[redacted]";
/// A run this long that also occurs in a secret counts as an echo, so cut-off echoes are caught.
const ECHO_BYTES: usize = 16;
/// A word this long that mixes both cases and digits counts as a secret, whoever owns it.
const RANDOM_WORD_BYTES: usize = 40;
/// What follows this looks random but is no secret, and is the only way to the audit log's entry.
const PERIMETER_LABEL: &[u8] = b"vpcServiceControlsUniqueIdentifier: ";
const SEARCHED_BYTES: usize = 8192;
const SHOWN_BYTES: usize = 1500;

/// Bounds the length, and spells out whatever a terminal would obey.
pub(crate) fn printable(text: &str) -> String {
    let shown = prefix(text, SHOWN_BYTES);
    let mut out = String::with_capacity(shown.len());
    for c in shown.chars() {
        let reorders = matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    if shown.len() < text.len() {
        out.push_str("...");
    }
    out
}

/// Removes whole and partial echoes of `secrets`, and anything else that looks like a token.
pub(crate) fn scrub(text: &str, secrets: &[Secret]) -> String {
    let text = prefix(text, SEARCHED_BYTES);
    let mut hidden = vec![false; text.len()];
    let mut hide = |start: usize, len: usize| {
        hidden
            .iter_mut()
            .skip(start)
            .take(len)
            .for_each(|byte| *byte = true)
    };

    let runs: HashSet<&[u8]> = text.as_bytes().windows(ECHO_BYTES).collect();
    let mut echoed = HashSet::new();
    for secret in secrets.iter().map(Secret::expose) {
        if (1..ECHO_BYTES).contains(&secret.len()) {
            text.match_indices(secret)
                .for_each(|(start, _)| hide(start, secret.len()));
        }
        echoed.extend(
            secret
                .as_bytes()
                .windows(ECHO_BYTES)
                .filter(|run| runs.contains(run)),
        );
    }
    for (start, run) in text.as_bytes().windows(ECHO_BYTES).enumerate() {
        if echoed.contains(run) {
            hide(start, ECHO_BYTES);
        }
    }

    let mut start = 0;
    for word in text
        .as_bytes()
        .split(|b| !b.is_ascii_alphanumeric() && !b"_-+".contains(b))
    {
        let is_labelled = text
            .as_bytes()
            .get(..start)
            .is_some_and(|before| before.ends_with(PERIMETER_LABEL));
        if looks_random(word) && !is_labelled {
            hide(start, word.len());
        }
        start += word.len() + 1;
    }

    let (mut out, mut marked) = (String::new(), false);
    for (at, c) in text.char_indices() {
        let is_hidden = hidden.get(at) == Some(&true);
        if !is_hidden {
            out.push(c);
        } else if !marked {
            out.push_str(MARK);
        }
        marked = is_hidden;
    }
    out
}

fn looks_random(word: &[u8]) -> bool {
    word.len() >= RANDOM_WORD_BYTES
        && [
            u8::is_ascii_uppercase,
            u8::is_ascii_lowercase,
            u8::is_ascii_digit,
        ]
        .iter()
        .all(|class| word.iter().any(class))
}

fn prefix(text: &str, bytes: usize) -> &str {
    text.get(..text.floor_char_boundary(bytes))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn hides_short_secrets_and_cut_off_echoes() {
        let secrets = ["hunter2".into(), "correct horse battery staple".into()];
        assert_eq!(
            scrub("bad hunter2 and (correct horse batt...)", &secrets),
            "bad [redacted] and ([redacted]...)"
        );
    }

    #[test]
    fn hides_tokens_that_we_never_sent_but_keeps_resource_names() {
        let name =
            "//iam.googleapis.com/projects/123456789012/locations/global/workloadIdentityPools/p";
        let text = format!("{name} ya29.{}", "aB3".repeat(20));
        assert_eq!(scrub(&text, &[]), format!("{name} ya29.[redacted]"));
    }

    #[test]
    fn keeps_a_perimeters_identifier_unless_it_echoes_a_secret() {
        let word = "aB3".repeat(18);
        let text = format!("vpcServiceControlsUniqueIdentifier: {word}");
        assert_eq!(
            scrub(&format!("{text} {word}"), &[]),
            format!("{text} [redacted]")
        );
        assert_eq!(
            scrub(&text, &[word.into()]),
            "vpcServiceControlsUniqueIdentifier: [redacted]"
        );
    }

    #[test]
    fn spells_out_escapes_and_direction_marks() {
        assert_eq!(
            printable("a\x1b[2J\u{9b}\r\u{202e}é"),
            r"a\u{1b}[2J\u{9b}\r\u{202e}é"
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn no_secret_or_control_character_survives(before: String, secret in "[A-Z0-9äß]{4,60}", after: String) {
            let shown = printable(&scrub(&format!("{before}{secret}{after}"), &[secret.as_str().into()]));
            prop_assert!(!shown.contains(&secret));
            prop_assert!(!shown.contains(char::is_control));
        }
    }
}
