//! The AWS provider, beside botocore.
