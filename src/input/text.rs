//! Bytes to text, in the encodings that editors and shells write.

use zeroize::Zeroizing;

use super::limit::{SIZE_LIMIT, too_large};
use crate::{
    error::{Error, Result},
    secret::Secret,
};

impl Secret {
    /// Reads a file's or a program's output: UTF-8, UTF-16 or UTF-32, with or without a
    /// byte-order mark. Fails on any other encoding, and past [`SIZE_LIMIT`](crate::SIZE_LIMIT).
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        if bytes.len() > SIZE_LIMIT {
            return Err(too_large());
        }
        decode(bytes)
    }
}

pub(crate) fn decode(bytes: &[u8]) -> Result<Secret> {
    // Every format we read starts with ASCII, so the zero bytes tell the encoding if no mark does.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    // Ctrl-Z is the end mark that `copy` appends on Windows.
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\0', '\x1a'])
        .into())
}

fn utf8(bytes: &[u8]) -> Result<Zeroizing<String>> {
    str::from_utf8(bytes)
        .map(|text| Zeroizing::new(text.to_owned()))
        .map_err(|cause| {
            let line = 1 + bytes
                .iter()
                .take(cause.valid_up_to())
                .filter(|&&byte| byte == b'\n')
                .count();
            Error::new(format_args!("line {line} is not UTF-8 text")).with_fix("save it as UTF-8")
        })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Zeroizing<String>> {
    let (units, rest) = bytes.as_chunks();
    collect(
        "UTF-16",
        bytes,
        rest,
        char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok),
    )
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<Zeroizing<String>> {
    let (units, rest) = bytes.as_chunks();
    collect(
        "UTF-32",
        bytes,
        rest,
        units.iter().copied().map(unit).map(char::from_u32),
    )
}

fn collect(
    encoding: &str,
    bytes: &[u8],
    rest: &[u8],
    chars: impl Iterator<Item = Option<char>>,
) -> Result<Zeroizing<String>> {
    let damaged = || {
        Error::new(format_args!(
            "it starts as {encoding} but is damaged or cut short"
        ))
        .with_fix("save it as UTF-8")
    };
    let mut text = Zeroizing::new(String::with_capacity(bytes.len() * 3 / 2));
    for c in chars {
        text.push(c.ok_or_else(damaged)?);
    }
    rest.is_empty().then_some(text).ok_or_else(damaged)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        assert_eq!(
            decode(b"{\n\"caf\xe9\"").unwrap_err().message(),
            "line 2 is not UTF-8 text"
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn every_encoding_gives_the_same_text(text in "[!-~]{2}\\PC*", marked: bool) {
            let saved = if marked { format!("\u{feff}{text}") } else { text.clone() };
            let encodings: [Vec<u8>; 5] = [
                saved.clone().into_bytes(),
                saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                saved.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                saved.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            for bytes in encodings {
                let decoded = decode(&bytes).unwrap();
                prop_assert_eq!(decoded.expose(), &text);
            }
        }

        #[test]
        fn any_bytes_give_text_or_a_fix(bytes: Vec<u8>) {
            prop_assert!(decode(&bytes).err().is_none_or(|error| error.fix() == ["save it as UTF-8"]));
        }
    }
}
