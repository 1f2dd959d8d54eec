//! Telling a record's own files outside the root from those of the project that it was copied from.
//!
//! Such files are recorded by absolute path, so a copy would rely on the original's and delete them.

use std::path::Path;

use bytes::Bytes;

use crate::changes::PathNormalizer;
use crate::platform;
use crate::stamp::ByteList;

/// A digest of where the root and the cache are.
pub fn here(normalizer: &PathNormalizer) -> Bytes {
    let given = normalizer.cache().unwrap_or(Path::new(""));
    let cache = platform::canonical(given).unwrap_or_else(|_| given.to_owned());
    let places = [normalizer.base(), &cache].map(platform::as_bytes).join(&0);
    Bytes::copy_from_slice(blake3::hash(&places).as_bytes())
}

/// What a record of these files must store: [`here`], if one of them is outside the root.
pub fn of(files: &ByteList, normalizer: &PathNormalizer) -> Option<Bytes> {
    files.iter().any(platform::is_absolute).then(|| here(normalizer))
}
