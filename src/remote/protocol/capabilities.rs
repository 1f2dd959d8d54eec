//! What a server says that it can do.

use crate::remote::api::{self, digest_function, symlink_absolute_path_strategy};
use crate::remote::fault::{Kind, Result};

pub const SHA256: i32 = digest_function::Value::Sha256 as i32;

pub struct Capabilities {
    pub accepts_results: bool,
    pub accepts_absolute_symlinks: bool,
    pub max_blob_bytes: u64,
    pub max_batch_bytes: u64,
}

impl Capabilities {
    pub fn parse(answer: api::ServerCapabilities) -> Result<Capabilities> {
        if answer.low_api_version.is_some_and(|version| version.major > 2) {
            return Err(Kind::Refused.because("it does not speak version 2 of the protocol"));
        }
        let cache = answer.cache_capabilities.filter(|it| it.digest_functions.contains(&SHA256));
        let cache = cache.ok_or_else(|| Kind::Refused.because("it has no cache for SHA-256"))?;
        // The protocol writes "no limit" as zero.
        let limit = |bytes: i64| bytes.try_into().ok().filter(|it| *it > 0).unwrap_or(u64::MAX);
        let updates = cache.action_cache_update_capabilities;
        Ok(Capabilities {
            accepts_results: updates.is_some_and(|it| it.update_enabled),
            accepts_absolute_symlinks: cache.symlink_absolute_path_strategy
                != symlink_absolute_path_strategy::Value::Disallowed as i32,
            max_blob_bytes: limit(cache.max_cas_blob_size_bytes),
            max_batch_bytes: limit(cache.max_batch_total_size_bytes),
        })
    }
}
