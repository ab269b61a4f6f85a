//! Vault's source, SPIFFE's and signed URLs, each against someone else's code.

mod openbao;
mod signed_urls;
mod spiffe;
#[path = "../../support/workload_api.rs"]
mod workload_api;
