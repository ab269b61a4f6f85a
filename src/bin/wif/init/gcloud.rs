//! The commands that set up the Google side.

use super::Target;
use crate::terminal::quoted;

/// How the provider is created, and which of its identities gets access.
pub(super) struct Trust {
    pub(super) verb: &'static str,
    pub(super) flags: Vec<(&'static str, String)>,
    pub(super) member: Member,
}

pub(super) enum Member {
    Subject(String),
    Attribute { name: &'static str, value: String },
}

impl Trust {
    pub(super) fn oidc(issuer: String, audience: Option<&str>, subject: String) -> Self {
        let mut flags = vec![("issuer-uri", issuer)];
        flags.extend(audience.map(|audience| ("allowed-audiences", audience.to_owned())));
        flags.push(("attribute-mapping", "google.subject=assertion.sub".to_owned()));
        Self { verb: "create-oidc", flags, member: Member::Subject(subject) }
    }

    pub(super) fn saml(subject: String) -> Self {
        let flags = vec![
            ("idp-metadata-path", "IDP_METADATA_FILE".to_owned()),
            ("attribute-mapping", "google.subject=assertion.subject".to_owned()),
        ];
        Self { verb: "create-saml", flags, member: Member::Subject(subject) }
    }
}

/// The user's value, or a placeholder for them to fill in.
pub(super) fn or(value: &Option<String>, placeholder: &str) -> String {
    value.as_deref().unwrap_or(placeholder).to_owned()
}

pub(super) fn commands(target: &Target, account: Option<&str>, trust: &Trust) -> String {
    let Target { project_number, pool, provider, .. } = target;
    let place = [("location", "global".to_owned())];
    let pool_name = format!(
        "//iam.googleapis.com/projects/{project_number}/locations/global/workloadIdentityPools/{pool}"
    );
    let member = match &trust.member {
        Member::Subject(subject) => ("member", format!("principal:{pool_name}/subject/{subject}")),
        Member::Attribute { name, value } => {
            ("member", format!("principalSet:{pool_name}/attribute.{name}/{value}"))
        }
    };
    let binding = match account {
        Some(account) => command(
            &format!("iam service-accounts add-iam-policy-binding {}", quoted(account)),
            &[("role", "roles/iam.workloadIdentityUser".to_owned()), member],
        ),
        None => command("projects add-iam-policy-binding PROJECT_ID", &[("role", "ROLE".to_owned()), member]),
    };
    let provider_flags = [&place[..], &[("workload-identity-pool", pool.clone())], &trust.flags].concat();
    let in_project = |words: &str, flags| command(&format!(r#"{words} --project="$project""#), flags);
    [
        // gcloud's --project takes no number.
        format!("project=$(gcloud projects describe {project_number} --format='value(projectId)')"),
        in_project(
            "services enable iam.googleapis.com sts.googleapis.com iamcredentials.googleapis.com",
            &[],
        ),
        in_project(&format!("iam workload-identity-pools create {}", quoted(pool)), &place),
        in_project(
            &format!("iam workload-identity-pools providers {} {}", trust.verb, quoted(provider)),
            &provider_flags,
        ),
        binding,
    ]
    .join("\n\n")
}

fn command(words: &str, flags: &[(&str, String)]) -> String {
    flags.iter().fold(format!("gcloud {words}"), |line, (name, value)| {
        format!("{line} \\\n  --{name}={}", quoted(value))
    })
}
