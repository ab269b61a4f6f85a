//! Command lines for advice.

use crate::redact::printable;

/// A command line that is safe to paste into a POSIX shell, whatever the words hold.
pub(super) fn command(words: &[&str]) -> String {
    let quote = |text: &str| shlex::try_quote(&printable(text)).unwrap_or_default().into_owned();
    let word = |word: &&str| match word.split_once('=') {
        Some((flag, value)) if flag.starts_with("--") => format!("{}={}", quote(flag), quote(value)),
        _ => quote(word),
    };
    words.iter().map(word).collect::<Vec<_>>().join(" ")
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
