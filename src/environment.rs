use std::{collections::HashMap, ffi::OsString, fmt, path::PathBuf, sync::Arc};

/// The environment variables that the credentials see: the process's own, or a fixed set.
///
/// An empty variable counts as unset.
///
/// ```
/// let environment = gcp_wif::Environment::from_iter([("AWS_REGION", "eu-west-1"), ("AWS_PROFILE", "")]);
/// assert_eq!(environment.get("AWS_REGION").as_deref(), Some("eu-west-1"));
/// assert_eq!(environment.get("AWS_PROFILE"), None);
/// ```
#[derive(Clone)]
pub struct Environment(Option<Arc<HashMap<OsString, OsString>>>);

impl Environment {
    /// The variables that name the project, the strongest first.
    pub const PROJECT_VARIABLES: [&str; 3] = [
        "GOOGLE_CLOUD_PROJECT",
        "GCLOUD_PROJECT",
        "CLOUDSDK_CORE_PROJECT",
    ];

    /// The process's variables, read at each use.
    pub fn process() -> Self {
        Self(None)
    }

    /// No variables at all.
    pub fn empty() -> Self {
        Self(Some(Arc::default()))
    }

    /// A copy with one variable set.
    #[must_use]
    pub fn with(&self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.vars()
            .into_iter()
            .chain([(name.into(), value.into())])
            .collect()
    }

    /// A variable's text. Bytes that are not Unicode are replaced rather than read as "unset",
    /// which could select another identity.
    pub fn get(&self, name: &str) -> Option<String> {
        Some(
            self.raw(name)?
                .into_string()
                .unwrap_or_else(|raw| raw.to_string_lossy().into_owned()),
        )
    }

    /// A variable that names a file or folder.
    pub fn path(&self, name: &str) -> Option<PathBuf> {
        self.raw(name).map(PathBuf::from)
    }

    /// Every variable, to hand to a child process.
    pub fn vars(&self) -> Vec<(OsString, OsString)> {
        match &self.0 {
            Some(fixed) => fixed
                .iter()
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect(),
            None => std::env::vars_os().collect(),
        }
    }

    /// Where gcloud keeps its application default credentials and certificate configuration.
    pub fn gcloud_folder(&self) -> Option<PathBuf> {
        let (base, below) = if cfg!(windows) {
            ("APPDATA", "gcloud")
        } else {
            ("HOME", ".config/gcloud")
        };
        self.path("CLOUDSDK_CONFIG")
            .or_else(|| Some(self.path(base)?.join(below)))
    }

    fn raw(&self, name: &str) -> Option<OsString> {
        let value = match &self.0 {
            Some(fixed) => fixed.get(std::ffi::OsStr::new(name)).cloned(),
            None => std::env::var_os(name),
        };
        value.filter(|value| !value.is_empty())
    }
}

impl<K: Into<OsString>, V: Into<OsString>> FromIterator<(K, V)> for Environment {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(vars: I) -> Self {
        Self(Some(Arc::new(
            vars.into_iter()
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        )))
    }
}

impl fmt::Debug for Environment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Environment").finish_non_exhaustive()
    }
}
