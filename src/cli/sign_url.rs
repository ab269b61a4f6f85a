//! `wif sign-url`.

use clap::Args;

use crate::cli::Result;

#[derive(Args)]
pub(crate) struct SignUrl {}

impl SignUrl {
    pub(crate) async fn run(self) -> Result {
        Err("not built yet".into())
    }
}
