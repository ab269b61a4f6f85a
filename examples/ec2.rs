//! A job on EC2. The same code runs on Lambda, ECS, Fargate and EKS.
//!
//! `cargo run --example ec2 -- PROVIDER_NAME SERVICE_ACCOUNT`, or with no arguments against the
//! emulator.

use gcp_wif::{Credentials, emulator::Emulator, providers::Aws};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let cloud;
    let builder = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [provider, account] => {
            Credentials::builder(provider.parse()?, Aws::default()).service_account(account)
        }
        [] => {
            cloud = Emulator::start()?;
            cloud
                .credentials(Aws::default())
                .service_account(Emulator::SERVICE_ACCOUNT)
        }
        _ => return Err("pass PROVIDER_NAME SERVICE_ACCOUNT, or nothing".into()),
    };
    let token = builder.build()?.access_token().await?;
    println!(
        "got a token for the next {} s",
        token.expires_in().as_secs()
    );
    Ok(())
}
