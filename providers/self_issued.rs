//! JWTs that the host signs itself.

use super::Oidc;
use crate::{Error, Source};

pub(super) fn source() -> Source {
    Source::new("self_issued", |_| {
        Err::<Oidc, _>(Error::new("not built yet"))
    })
}
