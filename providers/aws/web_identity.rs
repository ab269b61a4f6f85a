//! AWS's own JWT for a role.

use super::super::Oidc;
use crate::{Error, Source};

pub(in crate::providers) fn source() -> Source {
    Source::new("aws_web_identity", |_| {
        Err::<Oidc, _>(Error::new("not built yet"))
    })
}
