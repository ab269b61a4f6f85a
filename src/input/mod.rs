//! The one way in for files and replies: bounded, decoded as people save them, parsed leniently.

mod json;
mod text;

use std::{fs::File, io::Read, path::Path};

pub use json::JsonObject;
pub(crate) use text::decode;
use zeroize::Zeroizing;

use crate::{Error, Secret, error::Result};

/// The most that is read from any file, reply or program: 8 MiB.
pub const SIZE_LIMIT: usize = 8 << 20;

pub(crate) fn too_large() -> Error {
    Error::new(format_args!("it is larger than the limit of {} MiB", SIZE_LIMIT >> 20))
}

pub(crate) fn read_bytes(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    // A common slip, and quoting that "path" would print the key.
    if ["\"", "-----BEGIN"].iter().any(|mark| path.to_string_lossy().contains(mark)) && !path.exists() {
        return Err(Error::new("a file's content was given where its path belongs")
            .with_fix("save it in a file, and name that"));
    }
    let unreadable =
        |cause: std::io::Error| Error::new(format_args!("cannot read {}: {cause}", path.display()));
    let file = File::open(path).map_err(unreadable)?;
    // Sized up front, since growing would leave copies behind that nobody zeroes.
    let size = file.metadata().map_or(0, |about| about.len()).min(SIZE_LIMIT as u64) as usize;
    let mut bytes = Zeroizing::new(Vec::with_capacity(size + 1));
    file.take(SIZE_LIMIT as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    match bytes.len() > SIZE_LIMIT {
        true => Err(too_large().context(path.display())),
        false => Ok(bytes),
    }
}

pub(crate) fn read_text(path: &Path) -> Result<Secret> {
    decode(&read_bytes(path)?).map_err(|error| error.context(path.display()))
}
