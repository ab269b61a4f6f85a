//! SAML 2.0 assertions. They are read only to explain a refusal, and passed on byte for byte.

pub(crate) mod assertion;
mod ws_trust;
pub(crate) mod xml;

use std::time::Duration;

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
pub use ws_trust::WsTrust;
use zeroize::Zeroizing;

use super::{Result, TokenSource};
use crate::{
    Environment, Error, ExternalIdp, ProviderError, Secret, SubjectRequest, SubjectToken, TokenType,
};

const ANY_PADDING: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// A SAML response or bare assertion that something else has obtained, as XML or base64, from a
/// file, a URL, a program or a variable. Encrypted assertions are passed on unread.
#[derive(Clone, Debug)]
pub struct Saml(TokenSource);

impl Saml {
    /// Reads the document from any source.
    pub fn new(source: impl Into<TokenSource>) -> Self {
        Self(source.into())
    }
}

impl ExternalIdp for Saml {
    async fn subject_token(&self, request: &SubjectRequest) -> Result<SubjectToken, ProviderError> {
        let found = self.0.read(request, TokenType::Saml2).await?;
        let token = document(found.secret().expose()).and_then(|document| subject_token(&document));
        Ok(token.map_err(|error| error.context(&self.0))?.with_origin(&self.0))
    }

    fn describe(&self, _: &Environment) -> String {
        format!("SAML from {}", self.0)
    }

    fn extra_time(&self) -> Duration {
        self.0.extra_time()
    }
}

/// The bytes of the XML document that `text` is, or encodes.
fn document(text: &str) -> Result<Zeroizing<Vec<u8>>> {
    if text.starts_with('<') {
        // The text is UTF-8 by now, so a declaration of anything else would lie. No signature covers it.
        let declared = text.strip_prefix("<?xml ").and_then(|rest| rest.split_once("?>"));
        let stale = declared.filter(|(declaration, _)| {
            declaration.contains("encoding") && !declaration.to_ascii_lowercase().contains("utf-8")
        });
        return Ok(Zeroizing::new(stale.map_or(text, |(_, rest)| rest.trim_start()).into()));
    }
    // Wrapped, in the URL alphabet, or still percent-encoded as in the form that it was copied from.
    let letters =
        percent_encoding::percent_decode_str(text).filter(|byte| !byte.is_ascii_whitespace()).map(|byte| {
            match byte {
                b'-' => b'+',
                b'_' => b'/',
                other => other,
            }
        });
    let decoded = ANY_PADDING.decode(Zeroizing::new(letters.collect::<Vec<_>>()));
    decoded.map(Zeroizing::new).map_err(|_| {
        Error::new("it is neither XML nor base64")
            .with_fix("give a SAML response or assertion, or change `subject_token_type`")
    })
}

fn subject_token(document: &[u8]) -> Result<SubjectToken> {
    // Only our reading is lossy: the bytes that were signed go on untouched.
    let text =
        Secret::decode(document).unwrap_or_else(|_| String::from_utf8_lossy(document).into_owned().into());
    let claims = assertion::claims(&xml::parse(text.expose())?)?;
    Ok(SubjectToken::new(TokenType::Saml2, super::base64(document)).with_claims(claims))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const RESPONSE: &str = include_str!("../../fixtures/saml/response.xml");

    #[test]
    fn a_declaration_of_another_encoding_is_dropped() {
        assert_eq!(*document("<?xml version=\"1.0\" encoding=\"utf-16\"?>\r\n<a/>").unwrap(), b"<a/>");
        assert!(document("<?xml version=\"1.0\" encoding=\"UTF-8\"?><a/>").unwrap().starts_with(b"<?xml"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn every_form_of_base64_gives_the_signed_bytes(width in 1..200usize, line_end in "\r\n|\n| ", url_safe: bool, padded: bool) {
            let mut encoded = crate::providers::base64(RESPONSE);
            let expected = encoded.clone();
            if url_safe {
                encoded = encoded.replace('+', "-").replace('/', "_");
            }
            let letters = if padded { &encoded } else { encoded.trim_end_matches('=') };
            let wrapped = letters.as_bytes().chunks(width).map(String::from_utf8_lossy).collect::<Vec<_>>().join(&line_end);
            let token = subject_token(&document(&wrapped).unwrap()).unwrap();
            prop_assert_eq!(token.secret().expose(), expected);
        }

        #[test]
        fn a_cut_document_is_refused(cut in 0..RESPONSE.trim_end().len()) {
            prop_assert!(subject_token(&RESPONSE.as_bytes()[..cut]).is_err());
        }

        #[test]
        fn a_damaged_document_is_refused_or_passed_on_unchanged(at in 0..RESPONSE.len(), byte: u8) {
            let mut damaged = RESPONSE.as_bytes().to_vec();
            damaged[at] = byte;
            if let Ok(token) = subject_token(&damaged) {
                prop_assert_eq!(token.secret().expose(), crate::providers::base64(&damaged));
            }
        }
    }
}
