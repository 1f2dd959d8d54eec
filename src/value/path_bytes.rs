//! For `#[serde(with)]`: serialises a path as a string if it is Unicode, and otherwise as bytes.
//! Serde's own form refuses a path that is not Unicode.

use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serializer, de};

use crate::platform;

pub fn serialize<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    match path.to_str() {
        Some(text) if serializer.is_human_readable() => serializer.serialize_str(text),
        _ => serializer.serialize_bytes(platform::as_bytes(path)),
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a path, as a string or as bytes")]
enum StoredPath {
    Text(String),
    Bytes(Bytes),
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    let stored = match deserializer.is_human_readable() {
        true => StoredPath::deserialize(deserializer)?,
        false => StoredPath::Bytes(Bytes::deserialize(deserializer)?),
    };
    match stored {
        StoredPath::Text(text) => Ok(text.into()),
        StoredPath::Bytes(it) if platform::representable(&it) => Ok(platform::as_path(&it).into()),
        StoredPath::Bytes(it) => {
            Err(de::Error::invalid_value(de::Unexpected::Bytes(&it), &"a path"))
        }
    }
}
