//! The `wif` command, with the built-in sources.

fn main() -> std::process::ExitCode {
    gcp_wif::cli::main(gcp_wif::Sources::default())
}
