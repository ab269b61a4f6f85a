//! The commands that `wif` prints, run by gcloud.
