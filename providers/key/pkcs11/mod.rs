//! Keys in a TPM, an HSM or a smart card.
//!
//! Each use stands alone: it starts the module, logs in, works, and leaves nothing open. So a
//! replaced key, a new PIN and a device that has come back all work without a restart.

mod failure;
mod key;
mod library;
mod module;
mod token;
pub(super) mod uri;

use std::sync::Arc;

use self::{
    key::Key,
    module::Module,
    uri::{Pin, Uri},
};
use crate::{
    Error, PrivateKey, ProviderError, PublicKey, Secret, SignatureAlgorithm, Signer,
    SubjectRequest, providers::Result,
};

struct TokenSigner {
    uri: Arc<Uri>,
    module: Arc<Module>,
    pin: Option<Secret>,
}

pub(super) async fn load(uri: &Arc<Uri>, request: &SubjectRequest) -> Result<PrivateKey> {
    let in_context = |error: Error| error.context(uri);
    let pin = read_pin(uri, request).await.map_err(in_context)?;
    let (uri, environment) = (uri.clone(), request.environment().clone());
    let open = move || {
        let module = library::find(&uri.module, &environment).map(Module::at);
        let module = module.map_err(|error| error.context(&uri))?;
        PrivateKey::from_signer(Arc::new(TokenSigner { uri, module, pin }))
    };
    request.blocking(open).await.map_err(in_context)?
}

async fn read_pin(uri: &Uri, request: &SubjectRequest) -> Result<Option<Secret>> {
    match &uri.pin {
        Some(Pin::File(path)) => {
            let text = request.read_filled_file(path).await;
            let text = text.map_err(|error| error.context("the PIN"))?;
            // A PIN may start or end with a space.
            Ok(Some(text.expose().trim_end_matches(['\r', '\n']).into()))
        }
        Some(Pin::Value(pin)) => Ok(Some(pin.clone())),
        None => Ok(None),
    }
}

impl TokenSigner {
    fn with_key<T>(&self, work: impl FnOnce(&Key<'_>) -> Result<T>) -> Result<T, ProviderError> {
        let outcome = self.module.with(|library, refused_pins| {
            let token = token::find(library, &self.uri.token)?;
            let session = token.log_in(self.pin.as_ref(), refused_pins)?;
            work(&Key::find(&session, &self.uri.object)?)
        });
        outcome.map_err(|error| error.context(&self.uri).into())
    }
}

impl Signer for TokenSigner {
    fn public_key(&self) -> Result<PublicKey, ProviderError> {
        self.with_key(|key| key.public_key())
    }

    fn sign(
        &self,
        algorithm: SignatureAlgorithm,
        message: &[u8],
    ) -> Result<Vec<u8>, ProviderError> {
        self.with_key(|key| key.sign(algorithm, message))
    }
}
