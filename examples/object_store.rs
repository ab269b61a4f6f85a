//! object_store's Cloud Storage client on federated credentials.
//! `cargo run --example object_store --features object-store`

use gcp_wif::{adapters, emulator::Emulator, providers::Azure};
use object_store::gcp::GoogleCloudStorageBuilder;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    // In your program: `Credentials::discover()?`.
    let cloud = Emulator::start()?;
    let credentials = cloud
        .credentials(Azure::default())
        .service_account(Emulator::SERVICE_ACCOUNT)
        .build()?;

    let store = adapters::object_store(credentials, GoogleCloudStorageBuilder::new())
        .with_bucket_name("reports")
        .build()?;
    // The emulator has no buckets, so this shows the token that `store.get(..)` would send.
    let sent = store.credentials().get_credential().await?;
    println!(
        "{:#?}",
        cloud.inspect(&sent.bearer).ok_or("the token was refused")?
    );
    Ok(())
}
