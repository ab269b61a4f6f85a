//! Google's APIs, a module each. They make one call and read its reply; none of them caches.

pub(crate) mod account;
pub(crate) mod boundary;
pub(crate) mod endpoints;
pub(crate) mod explain;
pub(crate) mod iam;
pub(crate) mod jwt;
pub(crate) mod key;
pub(crate) mod oauth;
pub(crate) mod scopes;
pub(crate) mod sts;
