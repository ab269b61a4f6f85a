//! The modules that this process has loaded.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use cryptoki::{
    context::{CInitializeArgs, CInitializeFlags, Pkcs11},
    error::{Error as Failure, RvError},
};

use super::{failure, token::RefusedPins};
use crate::{Error, providers::Result};

/// Never unloaded, since a module may have left threads or exit handlers behind.
static MODULES: Mutex<BTreeMap<PathBuf, Arc<Module>>> = Mutex::new(BTreeMap::new());

pub(super) struct Module {
    path: PathBuf,
    /// Held for a whole use. A login holds for the whole process, so two uses at once would share
    /// one PIN, or both spend a try on a wrong one.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    library: Option<Pkcs11>,
    refused_pins: RefusedPins,
}

impl Module {
    pub(super) fn at(path: PathBuf) -> Arc<Self> {
        let new = |path: &PathBuf| {
            Arc::new(Self {
                path: path.clone(),
                state: Mutex::default(),
            })
        };
        lock(&MODULES).entry(path).or_insert_with_key(new).clone()
    }

    /// Blocks, for as long as the device takes.
    pub(super) fn with<T>(
        &self,
        work: impl FnOnce(&Pkcs11, &mut RefusedPins) -> Result<T>,
    ) -> Result<T> {
        let State {
            library,
            refused_pins,
        } = &mut *lock(&self.state);
        let library = match library {
            Some(loaded) => loaded,
            None => library.insert(self.load()?),
        };
        match library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Ok(()) => {
                let outcome = work(library, refused_pins);
                library.clone().finalize().ok();
                outcome
            }
            // Other code in this process has started it, and is the one to stop it.
            Err(Failure::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {
                work(library, refused_pins)
            }
            Err(cause) => Err(failure::explain(cause).context(format_args!(
                "the module {} did not start",
                self.path.display()
            ))),
        }
    }

    fn load(&self) -> Result<Pkcs11> {
        let path = self.path.display();
        Pkcs11::new(&self.path).map_err(|cause| match cause {
            Failure::LibraryLoading(_) if cfg!(target_feature = "crt-static") && cfg!(unix) => {
                Error::new(format_args!(
                    "a static program cannot load the module {path}"
                ))
                .with_fix("use a build that is linked to the system's C library")
            }
            Failure::LibraryLoading(cause) => {
                Error::new(format_args!("cannot load the module {path}: {cause}"))
            }
            Failure::MissingSymbol(_) => Error::new(format_args!("{path} is not a PKCS#11 module")),
            other => failure::explain(other),
        })
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
