//! `wif exec`.

use std::{
    ffi::OsString,
    net::SocketAddr,
    path::Path,
    process::{Command, ExitCode},
};

use clap::Args;
use gcp_wif::Environment;

use crate::{Result, program, serve::ServerOptions, terminal};

/// Each of these would win over the metadata server, or switch it off, in some client.
const RIVALS: [&str; 15] = [
    "GOOGLE_APPLICATION_CREDENTIALS",
    "google_application_credentials",
    "GOOGLE_CREDENTIALS",
    "GOOGLE_BACKEND_CREDENTIALS",
    "GOOGLE_CLOUD_KEYFILE_JSON",
    "GCLOUD_KEYFILE_JSON",
    "GOOGLE_OAUTH_ACCESS_TOKEN",
    "GOOGLE_SERVICE_ACCOUNT",
    "GOOGLE_SERVICE_ACCOUNT_KEY",
    "CLOUDSDK_AUTH_ACCESS_TOKEN",
    "CLOUDSDK_AUTH_ACCESS_TOKEN_FILE",
    "CLOUDSDK_AUTH_CREDENTIAL_FILE_OVERRIDE",
    "CLOUDSDK_CORE_ACCOUNT",
    "NO_GCE_CHECK",
    "METADATA_SERVER_DETECTION",
];

#[derive(Args)]
#[command(
    after_help = "Examples:\n  wif exec -- python job.py\n  wif exec --profile prod -- terraform apply"
)]
pub(crate) struct Exec {
    /// The program and its arguments
    #[arg(value_name = "CMD", required = true, last = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    server: ServerOptions,
}

impl Exec {
    pub(crate) async fn run(self) -> Result<ExitCode> {
        let (program, arguments) = self.command.split_first().ok_or("no program was given")?;
        let server =
            self.server.server(self.server.options.credentials()?).bind(([127, 0, 0, 1], 0).into()).await?;
        let empty_gcloud_folder =
            tempfile::tempdir().map_err(|cause| format!("cannot make a temporary folder: {cause}"))?;

        let mut command = Command::new(program);
        point_at(command.args(arguments), server.address());
        hide_other_identities(&mut command, empty_gcloud_folder.path());
        // Clients read the variable before they ask the server.
        command.envs(self.server.project.iter().flat_map(|id| {
            ["GOOGLE_CLOUD_PROJECT", "GCLOUD_PROJECT", "CLOUDSDK_CORE_PROJECT"].map(|name| (name, id))
        }));

        tokio::spawn(server.run(std::future::pending()));
        program::run(command).await
    }
}

fn point_at(command: &mut Command, server: SocketAddr) {
    command.envs(
        ["GCE_METADATA_HOST", "GCE_METADATA_ROOT", "GCE_METADATA_IP"].map(|name| (name, server.to_string())),
    );
    // Clients differ in which spelling they read first.
    let environment = Environment::process();
    for (name, twin) in [("NO_PROXY", "no_proxy"), ("no_proxy", "NO_PROXY")] {
        match environment.get(name).or_else(|| environment.get(twin)) {
            Some(all) if all == "*" => command.env(name, all),
            Some(listed) => command.env(name, format!("{listed},{}", server.ip())),
            None => command.env(name, server.ip().to_string()),
        };
    }
}

fn hide_other_identities(command: &mut Command, empty_folder: &Path) {
    for name in RIVALS {
        command.env_remove(name);
    }
    command.env("CLOUDSDK_CONFIG", empty_folder);
    let default_folder = Environment::process().with("CLOUDSDK_CONFIG", "").gcloud_folder();
    if let Some(file) = default_folder
        .map(|folder| folder.join("application_default_credentials.json"))
        .filter(|file| file.exists())
    {
        terminal::warn(format_args!(
            "some clients (Node, Go, Rust) will use {} instead of this identity; move it away, or run with another HOME",
            file.display()
        ));
    }
}
