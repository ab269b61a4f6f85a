//! Arc-enabled servers. The agent names a key file, and reading it proves that we may ask.

use std::path::{Path, PathBuf};

use super::Wanted;
use crate::{
    Environment, Error, HttpRequest, HttpResponse, Secret, SubjectRequest,
    http::StatusCode,
    providers::{Result, required},
};

const LARGEST_KEY: u64 = 4096;

pub(super) fn key_folder(environment: &Environment) -> PathBuf {
    match cfg!(windows) {
        true => environment
            .path("ProgramData")
            .unwrap_or_else(|| r"C:\ProgramData".into())
            .join(r"AzureConnectedMachineAgent\Tokens"),
        false => "/var/opt/azcmagent/tokens".into(),
    }
}

pub(super) async fn token(
    request: &SubjectRequest,
    wanted: &Wanted<'_>,
    key_folder: &Path,
) -> Result<Secret> {
    let call = HttpRequest::get(&required(request.environment(), "IDENTITY_ENDPOINT")?)
        .map_err(|error| error.context("IDENTITY_ENDPOINT"))?;
    let call = wanted.add_to(call.query("api-version", "2020-06-01")).header("metadata", "true")?.direct();
    let mut response = request.send(&call).await?;
    if response.status() == StatusCode::UNAUTHORIZED {
        let key = request.read_file(key_file(&response, key_folder)?).await.map_err(needs_group)?;
        let basic = ["Basic ", key.expose().trim_end()].concat().into();
        response = request.send(&call.conceal(&key).secret_header("authorization", &basic)?).await?;
    }
    response.json(|reply| {
        // An agent that knows no user-assigned identities answers with the machine's own.
        if let Some((name, id)) = wanted.identity.map(|identity| identity.parameter())
            && !reply.text(name)?.is_some_and(|echoed| echoed.eq_ignore_ascii_case(id))
        {
            return Err(Error::new(format_args!(
                "it does not confirm `{name}`, so it may be another identity's"
            ))
            .with_fix("use the system-assigned identity"));
        }
        reply.secret("access_token")
    })
}

/// Whoever answers on that port chooses the path, and must not get to read any other file.
fn key_file(challenge: &HttpResponse, key_folder: &Path) -> Result<PathBuf> {
    let header = challenge.headers().get("www-authenticate").and_then(|value| value.to_str().ok());
    let realm = header
        .and_then(|header| header.split_once("realm="))
        .ok_or_else(|| Error::new("the agent's challenge names no key file"))?
        .1;
    let path = PathBuf::from(realm.trim().trim_matches('"'));
    let refuse = |why: &str| {
        Error::new(format_args!("the agent asked for {}, which {why}, so it was not read", path.display()))
    };
    if path.parent() != Some(key_folder) || path.extension().is_none_or(|extension| extension != "key") {
        return Err(refuse(&format!("is not a .key file directly in {}", key_folder.display())));
    }
    let about = path
        .symlink_metadata()
        .map_err(|cause| needs_group(Error::new(format_args!("cannot read {}: {cause}", path.display()))))?;
    match about.is_file() && about.len() <= LARGEST_KEY {
        true => Ok(path),
        false => Err(refuse("is not a plain file of at most 4096 bytes")),
    }
}

fn needs_group(error: Error) -> Error {
    error.with_fix("add this user to the group himds (on Windows: Hybrid Agent Extension Applications)")
}

// Here and not under tests/, because the real key folder belongs to the system.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Credentials, ProviderName, SubjectToken, Transport, bytes::Bytes, http, providers::AzureIdentity,
    };

    struct Agent(PathBuf);

    impl Transport for Agent {
        async fn send(
            &self,
            request: http::Request<Bytes>,
        ) -> Result<http::Response<Bytes>, Box<dyn std::error::Error + Send + Sync>> {
            assert_eq!(request.headers()["metadata"], "true");
            let reply = http::Response::builder();
            Ok(match request.headers().get("authorization") {
                Some(key) => reply.body(format!(r#"{{"access_token": "for {}"}}"#, key.to_str()?).into())?,
                None => reply
                    .status(401)
                    .header("www-authenticate", format!("Basic realm={}", self.0.display()))
                    .body(Bytes::new())?,
            })
        }
    }

    async fn challenged(name: &str, identity: Option<AzureIdentity>) -> Result<String> {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("tokens");
        std::fs::create_dir(&folder).unwrap();
        for (file, content) in [
            ("a.key", "k3y".to_owned()),
            ("a.txt", "k3y".to_owned()),
            ("../out.key", "k3y".to_owned()),
            ("big.key", "k".repeat(4097)),
        ] {
            std::fs::write(folder.join(file), content).unwrap();
        }
        #[cfg(unix)]
        std::os::unix::fs::symlink("../out.key", folder.join("link.key")).unwrap();

        let agent = Agent(folder.join(name));
        let idp = move |request: SubjectRequest| {
            let (folder, identity) = (folder.clone(), identity.clone());
            async move {
                Ok(SubjectToken::jwt(
                    token(&request, &Wanted { resource: "r", identity: identity.as_ref() }, &folder).await?,
                ))
            }
        };
        let environment = Environment::from_iter([(
            "IDENTITY_ENDPOINT",
            "http://localhost:40342/metadata/identity/oauth2/token",
        )]);
        let credentials = Credentials::builder(ProviderName::new(1, "p", "p")?, idp)
            .environment(environment)
            .transport(agent)
            .build()?;
        Ok(credentials.subject_token().await?.secret().expose().to_owned())
    }

    #[tokio::test]
    async fn answers_the_challenge_with_the_key() {
        assert_eq!(challenged("a.key", None).await.unwrap(), "for Basic k3y");
    }

    #[tokio::test]
    async fn reads_no_other_file() {
        for name in [
            "a.txt",
            "../out.key",
            "big.key",
            #[cfg(unix)]
            "link.key",
        ] {
            assert!(
                challenged(name, None).await.unwrap_err().message().ends_with("so it was not read"),
                "{name}"
            );
        }
    }

    #[tokio::test]
    async fn refuses_a_token_that_ignored_the_selector() {
        let error = challenged("a.key", Some(AzureIdentity::ClientId("two".into()))).await.unwrap_err();
        assert!(error.message().contains("does not confirm `client_id`"), "{error}");
    }
}
