//! Tokens with no async runtime: `cargo run --example blocking --features blocking`.

use gcp_wif::{emulator::Emulator, providers::Azure};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // In your program: `Credentials::discover()?.blocking()?`.
    let cloud = Emulator::start()?;
    let credentials = cloud.credentials(Azure::default()).build()?.blocking()?;
    println!("{:?}", credentials.access_token()?);
    Ok(())
}
