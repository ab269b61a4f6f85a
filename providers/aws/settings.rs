//! What botocore reads from a variable, or else from the profile.

#[cfg(feature = "aws-config")]
use super::config::Config;
use crate::{Error, SubjectRequest, providers::Result};

pub(super) struct Settings<'a> {
    pub(super) request: &'a SubjectRequest,
    #[cfg(feature = "aws-config")]
    pub(super) config: Option<Config>,
}

pub(super) struct Setting {
    pub(super) value: String,
    /// Where the user can change it.
    pub(super) place: String,
}

impl<'a> Settings<'a> {
    /// The variables, and the profile if this build reads profiles.
    pub(super) async fn load(request: &'a SubjectRequest) -> Result<Self> {
        Ok(Self {
            request,
            #[cfg(feature = "aws-config")]
            config: Some(Config::load(request).await?),
        })
    }

    pub(super) fn of_variables(request: &'a SubjectRequest) -> Self {
        Self {
            request,
            #[cfg(feature = "aws-config")]
            config: None,
        }
    }

    /// `key` is the profile's name for it. The variable's is the same in capitals, after `AWS_`.
    pub(super) fn get(&self, key: &str) -> Result<Option<Setting>> {
        match self.variable(&format!("AWS_{}", key.to_ascii_uppercase())) {
            Some(setting) => Ok(Some(setting)),
            None => self.in_profile(key),
        }
    }

    pub(super) fn variable(&self, name: &str) -> Option<Setting> {
        Some(Setting {
            value: self.request.environment().get(name)?,
            place: name.to_owned(),
        })
    }

    #[cfg_attr(not(feature = "aws-config"), expect(unused_variables))]
    pub(super) fn in_profile(&self, key: &str) -> Result<Option<Setting>> {
        #[cfg(feature = "aws-config")]
        if let Some(profile) = self.config.as_ref().map(Config::chosen) {
            let place = format!("`{key}` in {profile}");
            let value = profile.text(key).map_err(|error| error.context(profile))?;
            return Ok(value.map(|value| Setting {
                value: value.to_owned(),
                place,
            }));
        }
        Ok(None)
    }

    /// The setting, if it is `true`.
    pub(super) fn switch(&self, key: &str) -> Result<Option<Setting>> {
        Ok(self.get(key)?.filter(Setting::is_true))
    }

    pub(super) fn count(&self, key: &str) -> Result<Option<u32>> {
        let Some(Setting { value, place }) = self.get(key)? else {
            return Ok(None);
        };
        match value.trim().parse() {
            Ok(count @ 1..) => Ok(Some(count)),
            _ => Err(Error::new(format_args!(
                "{place} must be a whole number above 0, not `{value}`"
            ))),
        }
    }
}

impl Setting {
    pub(super) fn is_true(&self) -> bool {
        self.value.eq_ignore_ascii_case("true")
    }
}
