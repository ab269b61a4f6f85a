//! `wif ready`.

use clap::Args;

use crate::cli::Result;

#[derive(Args)]
pub(crate) struct Ready {}

impl Ready {
    pub(crate) async fn run(self) -> Result {
        Err("not built yet".into())
    }
}
