//! X.509 federation: the certificate chain is the subject token, and mutual TLS proves its key.

use std::path::PathBuf;

use x509_parser::prelude::{FromDer, X509Certificate};

use super::{Result, SigningKey, base64, from_epoch};
use crate::{
    Claims, ClientCertificate, Environment, Error, ExternalIdp, JsonObject, ProviderError, Source,
    SubjectRequest, SubjectToken, TokenType,
};

/// A client certificate from your own CA. The files are read anew for every exchange, so rotation
/// needs no restart.
#[derive(Clone, Debug)]
#[must_use]
pub struct X509 {
    files: Files,
    trust_chain: Option<PathBuf>,
}

#[derive(Clone, Debug)]
enum Files {
    Given {
        certificate: PathBuf,
        key: Result<SigningKey>,
    },
    Config(Option<PathBuf>),
}

impl X509 {
    /// Takes the PEM files of the certificate and of its unencrypted key.
    pub fn new(certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        let key = key.into();
        // As in a configuration, so that a URI's PIN is never shown as part of a path.
        let parsed = key.to_str().map(str::parse);
        Self::given(
            certificate.into(),
            parsed.unwrap_or_else(|| Ok(SigningKey::file(key))),
        )
    }

    /// Takes the certificate's PEM file, and a key that may be in a device.
    pub fn with_key(certificate: impl Into<PathBuf>, key: SigningKey) -> Self {
        Self::given(certificate.into(), Ok(key))
    }

    fn given(certificate: PathBuf, key: Result<SigningKey>) -> Self {
        Self {
            files: Files::Given { certificate, key },
            trust_chain: None,
        }
    }

    /// Takes the two paths from a certificate configuration as gcloud writes it. Its `key_path` may
    /// be a `pkcs11:` URI.
    pub fn from_config(path: impl Into<PathBuf>) -> Self {
        Self {
            files: Files::Config(Some(path.into())),
            trust_chain: None,
        }
    }

    /// Uses the configuration that `GOOGLE_API_CERTIFICATE_CONFIG` names, or else gcloud's own.
    pub fn from_default_config() -> Self {
        Self {
            files: Files::Config(None),
            trust_chain: None,
        }
    }

    /// A PEM file of the intermediate certificates, from the leaf's issuer up.
    pub fn trust_chain(mut self, path: impl Into<PathBuf>) -> Self {
        self.trust_chain = Some(path.into());
        self
    }

    async fn locate(&self, request: &SubjectRequest) -> Result<(PathBuf, SigningKey)> {
        let config = match &self.files {
            Files::Given { certificate, key } => return Ok((certificate.clone(), key.clone()?)),
            Files::Config(path) => path
                .clone()
                .or_else(|| default_config(request.environment())),
        };
        let config = config.ok_or_else(|| {
            Error::new("there is no certificate configuration")
                .with_fix("set GOOGLE_API_CERTIFICATE_CONFIG")
        })?;
        let parse = |text: &str| {
            let workload = JsonObject::parse(text)?
                .object("cert_configs")?
                .map(|configs| configs.object("workload"))
                .transpose()?
                .flatten();
            let workload =
                workload.ok_or_else(|| Error::new("`cert_configs.workload` is missing"))?;
            let certificate = workload.required("cert_path", certificate_file)?;
            Ok((certificate, workload.required("key_path", str::parse)?))
        };
        parse(request.read_filled_file(&config).await?.expose())
            .map_err(|error: Error| error.context(config.display()))
    }

    async fn fetch(&self, request: &SubjectRequest) -> Result<SubjectToken> {
        let (certificate_path, key) = self.locate(request).await?;
        let mut chain = request
            .read_filled_file(&certificate_path)
            .await?
            .expose()
            .to_owned();
        if let Some(path) = &self.trust_chain {
            let intermediates = request.read_filled_file(path).await?;
            if !intermediates
                .expose()
                .contains("-----BEGIN CERTIFICATE-----")
            {
                return Err(Error::new(format_args!(
                    "{} holds no PEM certificate",
                    path.display()
                )));
            }
            chain = [&chain, intermediates.expose()].join("\n");
        }
        let chain = crate::Secret::from(chain);
        let certificate = match key.path() {
            // A file may also hold a key of another kind, such as P-384.
            Some(path) => {
                ClientCertificate::from_pem(chain.expose(), &request.read_filled_file(path).await?)
            }
            None => ClientCertificate::new(chain.expose(), &key.load(request).await?),
        };
        let certificate = certificate.map_err(|error| {
            error.context(format_args!("{} with {key}", certificate_path.display()))
        })?;
        let token = serde_json::Value::from_iter(certificate.chain().map(base64)).to_string();
        let claims = certificate
            .chain()
            .next()
            .and_then(claims)
            .unwrap_or_default();
        let token = SubjectToken::new(TokenType::Mtls, token)
            .with_claims(claims)
            .with_client_certificate(certificate);
        Ok(token.with_origin(format_args!("the file {}", certificate_path.display())))
    }
}

pub(super) fn source() -> Source {
    Source::new("certificate", from_settings)
        .gives([TokenType::Mtls])
        .offline()
}

fn from_settings(settings: &JsonObject) -> Result<X509> {
    const LOCATION: &str = "certificate_config_location";
    let files = match (
        settings.boolean("use_default_certificate_config")?,
        settings.text(LOCATION)?,
    ) {
        (Some(true), None) => Files::Config(None),
        (Some(false) | None, Some(path)) => Files::Config(Some(path.into())),
        _ => {
            let problem = "or `use_default_certificate_config: true` is needed, and not both";
            return Err(settings.invalid(LOCATION, problem));
        }
    };
    Ok(X509 {
        files,
        trust_chain: settings.text("trust_chain_path")?.map(PathBuf::from),
    })
}

fn certificate_file(text: &str) -> Result<PathBuf> {
    let place: SigningKey = text.parse()?;
    place.path().map(PathBuf::from).ok_or_else(|| {
        Error::new("only the key can be a `pkcs11:` URI")
            .with_fix("save the certificate in a PEM file, and name that")
    })
}

fn default_config(environment: &Environment) -> Option<PathBuf> {
    environment
        .path("GOOGLE_API_CERTIFICATE_CONFIG")
        .or_else(|| Some(environment.gcloud_folder()?.join("certificate_config.json")))
}

#[expect(
    clippy::field_reassign_with_default,
    reason = "outside the crate, `Claims` has no literal"
)]
fn claims(leaf: &[u8]) -> Option<Claims> {
    let (_, leaf) = X509Certificate::from_der(leaf).ok()?;
    let mut claims = Claims::default();
    claims.issuer = Some(leaf.issuer().to_string());
    claims.subject = leaf
        .subject()
        .iter_common_name()
        .find_map(|name| name.as_str().ok())
        .map(str::to_owned);
    claims.issued_at = from_epoch(leaf.validity().not_before.timestamp());
    claims.expires_at = from_epoch(leaf.validity().not_after.timestamp());
    Some(claims)
}

impl ExternalIdp for X509 {
    async fn subject_token(&self, request: &SubjectRequest) -> Result<SubjectToken, ProviderError> {
        Ok(self.fetch(request).await?)
    }

    fn describe(&self, environment: &Environment) -> String {
        match &self.files {
            Files::Given { certificate, .. } => {
                format!("the X.509 certificate {}", certificate.display())
            }
            Files::Config(path) => match path.clone().or_else(|| default_config(environment)) {
                Some(config) => format!("the X.509 certificate that {} names", config.display()),
                None => "an X.509 certificate".to_owned(),
            },
        }
    }
}
