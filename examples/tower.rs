//! A hyper client that authenticates. A tonic `Channel` is wrapped the same way.
//! `cargo run --example tower --features tower`

use gcp_wif::{adapters::AuthLayer, emulator::Emulator, providers::Azure};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::{ServiceBuilder, ServiceExt};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    // In your program: `Credentials::discover()?`.
    let cloud = Emulator::start()?;
    let credentials = cloud
        .credentials(Azure::default())
        .service_account(Emulator::SERVICE_ACCOUNT)
        .build()?;

    let client = ServiceBuilder::new()
        .layer(AuthLayer::new(credentials))
        .service(Client::builder(TokioExecutor::new()).build_http());
    let request = http::Request::get(cloud.resource_url()).body(String::new())?;
    let response = client
        .oneshot(request)
        .await
        .map_err(|error| error.to_string())?;
    println!("{}", response.status());
    Ok(())
}
