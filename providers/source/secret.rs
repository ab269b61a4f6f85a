use std::path::PathBuf;

use crate::{
    Error, Secret, SubjectRequest,
    providers::{Result, required},
};

/// Where a client secret or a password is kept. It is read anew for every exchange.
///
/// Only final line breaks are removed, since a password may start or end with a space.
#[derive(Clone, Debug)]
pub struct SecretSource(Place);

#[derive(Clone, Debug)]
enum Place {
    File(PathBuf),
    Variable(String),
    Given(Secret),
}

impl SecretSource {
    /// A file.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self(Place::File(path.into()))
    }

    /// An environment variable.
    pub fn env(name: impl Into<String>) -> Self {
        Self(Place::Variable(name.into()))
    }

    pub(in crate::providers) async fn read(&self, request: &SubjectRequest) -> Result<Secret> {
        let (text, place) = match &self.0 {
            Place::File(path) => (request.read_filled_file(path).await?, path.display().to_string()),
            Place::Variable(name) => (required(request.environment(), name)?.into(), name.clone()),
            Place::Given(secret) => (secret.clone(), "the secret".to_owned()),
        };
        if text.expose().trim().is_empty() {
            return Err(Error::new(format_args!("{place} is empty")));
        }
        Ok(text.expose().trim_end_matches(['\r', '\n']).into())
    }
}

impl From<Secret> for SecretSource {
    fn from(secret: Secret) -> Self {
        Self(Place::Given(secret))
    }
}
