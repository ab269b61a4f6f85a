//! `wif token`, written on the google-cloud-auth crate.

use google_cloud_auth::credentials::external_account::Builder;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let file = std::fs::read(
        std::env::args()
            .next_back()
            .ok_or("pass a credential file")?,
    )?;
    let credentials =
        Builder::new(serde_json::from_slice(&file)?).build_access_token_credentials()?;
    println!("{}", credentials.access_token().await?.token);
    Ok(())
}
