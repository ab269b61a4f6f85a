//! Where a signing key is kept: a PEM file or a PKCS#11 token.
