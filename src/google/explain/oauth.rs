use super::{says, with_known_fix};
use crate::{
    Error,
    google::{Scopes, ServiceAccount},
};

const SCOPE_FIX: (&str, &str) =
    ("invalid_scope", "check the scopes: each is a whole URL, and a login can use only those it was granted");

pub(in crate::google) fn bearer_grant(error: Error) -> Error {
    const FIXES: &[(&str, &str)] = &[
        ("must be a short-lived token", "this machine's clock is wrong: set it, and keep it set with NTP"),
        (
            "Invalid JWT Signature",
            "the key is deleted, disabled or another account's: list the keys with `gcloud iam service-accounts keys list`",
        ),
        ("account not found", "check the service account's email: no account has it"),
        (
            "Invalid email or User ID",
            "check the user's email: it must be a primary address in the Workspace domain",
        ),
        SCOPE_FIX,
    ];
    with_known_fix(error, FIXES)
}

pub(in crate::google) fn login(error: Error) -> Error {
    with_known_fix(
        error,
        &[
            ("invalid_grant", "the login has expired or was revoked: gcloud auth application-default login"),
            SCOPE_FIX,
        ],
    )
}

pub(crate) fn delegation(error: Error, account: &ServiceAccount, scopes: &Scopes) -> Error {
    match says(&error, "unauthorized_client") || says(&error, "access_denied") {
        true => error.with_fix(format_args!(
            "in the Workspace Admin console, under domain-wide delegation, authorize the client id of {account} for {}",
            scopes.joined()
        )),
        false => error,
    }
}
