//! Telling a record's own files outside the root from those of the project that it was copied from.
//!
//! Such files are recorded by absolute path, so a copy would rely on the original's and delete them.

use std::path::Path;

use bytes::Bytes;

use crate::files::Namer;
use crate::platform;
use crate::stamp::Keys;

/// A digest of where the root and the cache are.
pub fn here(namer: &Namer) -> Bytes {
    let given = namer.cache().unwrap_or(Path::new(""));
    let cache = platform::canonical(given).unwrap_or_else(|_| given.to_owned());
    let places = [namer.base(), &cache].map(platform::as_bytes).join(&0);
    Bytes::copy_from_slice(blake3::hash(&places).as_bytes())
}

/// What a record of these files must store: [`here`], if one of them is outside the root.
pub fn of(files: &Keys, namer: &Namer) -> Option<Bytes> {
    files.iter().any(platform::is_absolute).then(|| here(namer))
}
