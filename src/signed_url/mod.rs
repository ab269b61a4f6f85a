//! Signed URLs for Cloud Storage.
