//! CI systems that issue a token on request. Asking at every exchange lets a job outlive each one.

mod azure_devops;
mod github;

pub use azure_devops::AzureDevOps;
pub use github::GitHubActions;
