//! What a provider most likely maps to `google.subject`.

pub(super) const SUBJECT_LIMIT: usize = 127;
pub(super) const PIPELINE_MAPPING: &str = "assertion.sub.extract('/sc/{service_connection}')";

/// What [`PIPELINE_MAPPING`] makes of the subject that Entra ID gives an Azure DevOps service
/// connection, which as a whole is over the limit.
pub(super) fn service_connection(subject: &str) -> Option<&str> {
    Some(subject.strip_prefix("/eid1/")?.split_once("/sc/")?.1)
}
