//! The SPIFFE Workload API.

use super::Oidc;
use crate::{Error, Source};

pub(super) fn source() -> Source {
    Source::new("spiffe", |_| Err::<Oidc, _>(Error::new("not built yet")))
}
