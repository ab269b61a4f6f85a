//! Command lines for advice.

use crate::redact::printable;

/// A command line for a person to paste into a POSIX shell, in which each word stays one word whatever
/// it holds. Control characters are spelt out.
///
/// ```
/// assert_eq!(gcp_wif::shell_command(&["kinit", "--keytab=a b"]), "kinit --keytab='a b'");
/// ```
pub fn shell_command(words: &[&str]) -> String {
    let quote = |text: &str| {
        shlex::try_quote(&printable(text))
            .unwrap_or_default()
            .into_owned()
    };
    let word = |word: &&str| match word.split_once('=') {
        Some((flag, value)) if flag.starts_with("--") => {
            format!("{}={}", quote(flag), quote(value))
        }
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
            prop_assert_eq!(shlex::split(&shell_command(&["gcloud", &value, &flag])), Some(vec!["gcloud".to_owned(), value, flag]));
        }
    }
}
