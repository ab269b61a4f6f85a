//! Identity tokens of Vault and OpenBao.

use super::Oidc;
use crate::{Error, Source};

pub(super) fn source() -> Source {
    Source::new("vault", |_| Err::<Oidc, _>(Error::new("not built yet")))
}
