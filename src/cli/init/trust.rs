//! What Google must be told of a source: whom the provider trusts, and who gets access.

pub(super) struct Trust {
    pub(super) protocol: Protocol,
    /// `None` leaves Google's default, which only AWS has.
    pub(super) mapping: Option<&'static str>,
    pub(super) condition: Option<String>,
    pub(super) member: Member,
}

pub(super) enum Protocol {
    Aws {
        account_id: String,
    },
    Oidc {
        issuer: String,
        audience: Option<String>,
    },
    /// OIDC, with the keys uploaded.
    SelfIssued {
        issuer: String,
        audience: Option<String>,
        /// The credential file that names the key.
        file: String,
    },
    Saml,
    X509,
}

pub(super) enum Member {
    Subject(String),
    Attribute { name: &'static str, value: String },
}

impl Trust {
    pub(super) fn oidc(issuer: String, audience: Option<&str>, subject: String) -> Self {
        let protocol = Protocol::Oidc {
            issuer,
            audience: audience.map(str::to_owned),
        };
        Self::of_subject(protocol, "google.subject=assertion.sub", subject)
    }

    pub(super) fn self_issued(
        issuer: &str,
        audience: Option<String>,
        subject: &str,
        file: &str,
    ) -> Self {
        let protocol = Protocol::SelfIssued {
            issuer: issuer.to_owned(),
            audience,
            file: file.to_owned(),
        };
        Self {
            // Else the key could claim any subject in the pool, those of other providers included.
            condition: Some(format!("assertion.sub=={}", serde_json::json!(subject))),
            ..Self::of_subject(protocol, "google.subject=assertion.sub", subject.to_owned())
        }
    }

    pub(super) fn saml(subject: String) -> Self {
        Self::of_subject(Protocol::Saml, "google.subject=assertion.subject", subject)
    }

    pub(super) fn x509(common_name: String) -> Self {
        Self::of_subject(
            Protocol::X509,
            "google.subject=assertion.subject.dn.cn",
            common_name,
        )
    }

    fn of_subject(protocol: Protocol, mapping: &'static str, subject: String) -> Self {
        Self {
            protocol,
            mapping: Some(mapping),
            condition: None,
            member: Member::Subject(subject),
        }
    }
}

/// The user's value, or a placeholder for them to fill in.
pub(super) fn or(value: &Option<String>, placeholder: &str) -> String {
    value.as_deref().unwrap_or(placeholder).to_owned()
}
