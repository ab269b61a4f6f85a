//! CI systems that issue a token on request. Asking at every exchange lets a job outlive each one.

pub(super) mod azure_devops;
pub(super) mod github;

pub use azure_devops::AzureDevOps;
pub use github::GitHubActions;
