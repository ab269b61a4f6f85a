//! Adds the evidence and the fix to a refusal. Nothing here decides anything: Google is the judge,
//! and what we can see locally only explains its answer.

mod iam;
mod oauth;
mod sts;

pub(super) use iam::impersonation;
pub(crate) use oauth::delegation;
pub(super) use oauth::{bearer_grant, login};
pub(crate) use sts::{doubts, expiry};
pub(super) use sts::{downscoping, exchange};

use crate::Error;

/// A command line that is safe to paste into a POSIX shell, whatever the words hold.
pub(super) fn command(words: &[&str]) -> String {
    let quote =
        |text: &str| shlex::try_quote(&crate::redact::printable(text)).unwrap_or_default().into_owned();
    let word = |word: &&str| match word.split_once('=') {
        Some((flag, value)) if flag.starts_with("--") => format!("{}={}", quote(flag), quote(value)),
        _ => quote(word),
    };
    words.iter().map(word).collect::<Vec<_>>().join(" ")
}

/// Whether the server's code or description holds `words`.
fn says(error: &Error, words: &str) -> bool {
    [error.server_code(), error.server_reason()].into_iter().flatten().any(|text| text.contains(words))
}

/// Adds the fix of the first row whose words the server used.
fn with_known_fix(error: Error, fixes: &[(&str, &str)]) -> Error {
    match fixes.iter().find(|(words, _)| says(&error, words)) {
        Some((_, fix)) => error.with_fix(fix),
        None => error,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_shell_reads_back_the_same_words(value in "[ -~]*") {
            let flag = format!("--member={value}");
            prop_assert_eq!(shlex::split(&command(&["gcloud", &value, &flag])), Some(vec!["gcloud".to_owned(), value, flag]));
        }
    }
}
