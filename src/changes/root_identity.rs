//! Noticing that a record was copied or moved from another project.
//!
//! A file outside the root is recorded by its absolute path. In a copy of the project that path
//! still names the original's file, which the copy must neither rely on nor delete. So a record
//! with such a file also stores where its root and its cache were.

use std::path::Path;

use bytes::Bytes;

use super::normalizer::PathNormalizer;
use crate::platform;
use crate::stamp::ByteList;

/// A digest of where the root and the cache are.
pub fn here(normalizer: &PathNormalizer) -> Bytes {
    let given = normalizer.cache().unwrap_or(Path::new(""));
    let cache = platform::canonical(given).unwrap_or_else(|_| given.to_owned());
    let places = [normalizer.base(), &cache].map(platform::as_bytes).join(&0);
    Bytes::copy_from_slice(blake3::hash(&places).as_bytes())
}

/// The identity that a record of these files must store: [`here`] if one of them is outside the
/// root, and otherwise none.
pub fn of(files: &ByteList, normalizer: &PathNormalizer) -> Option<Bytes> {
    files.iter().any(platform::is_absolute).then(|| here(normalizer))
}
