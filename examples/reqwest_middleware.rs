//! A reqwest client that sends ID tokens, as Cloud Run wants.
//! `cargo run --example reqwest_middleware --features reqwest-middleware`

use gcp_wif::{TokenRequest, adapters::AuthMiddleware, emulator::Emulator, providers::Azure};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    // In your program: `Credentials::discover()?`.
    let cloud = Emulator::start()?;
    let credentials = cloud
        .credentials(Azure::default())
        .service_account(Emulator::SERVICE_ACCOUNT)
        .build()?;

    let url = cloud.resource_url();
    let middleware = AuthMiddleware::new(credentials).token(TokenRequest::id_token(&url));
    let client =
        reqwest_middleware::ClientBuilder::new(reqwest::Client::builder().no_proxy().build()?)
            .with(middleware)
            .build();
    println!(
        "{}",
        client
            .get(&url)
            .send()
            .await?
            .error_for_status()?
            .text()
            .await?
    );
    Ok(())
}
