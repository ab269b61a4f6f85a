//! `wif jwks`.

use clap::Args;

use crate::cli::Result;

#[derive(Args)]
pub(crate) struct Jwks {}

impl Jwks {
    pub(crate) async fn run(self) -> Result {
        Err("not built yet".into())
    }
}
