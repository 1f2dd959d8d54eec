//! Finding an output that two owners have, under one name or under two.

use std::collections::HashMap;
use std::path::Path;

use bytes::Bytes;

use crate::error::{Error, ErrorKind};
use crate::platform::{self, Identity};

/// An owner's number, and its normal path for an output.
pub type Claim = (usize, Bytes);

/// The claims to each directory entry that has more than one owner, in a fixed order.
pub fn find(base: &Path, claims: impl Iterator<Item = Claim>) -> Vec<Vec<Claim>> {
    // Two paths of one directory entry end in the same name, but for its case. Only those are
    // statted.
    let mut by_name: HashMap<String, Vec<Claim>> = HashMap::new();
    for claim in claims {
        by_name.entry(folded_name(&claim.1)).or_default().push(claim);
    }
    let mut by_entry: HashMap<_, Vec<Claim>> = HashMap::new();
    for (owner, output) in by_name.into_values().filter(|alike| alike.len() > 1).flatten() {
        let path = platform::join(base, &output);
        // Hard links in two directories are one file and two outputs, so the directory counts too.
        let dir = path.parent().and_then(|dir| Identity::of_target(dir).ok());
        let entry = Identity::of_entry(&path).map(|file| (dir, file)).map_err(|_| path);
        by_entry.entry(entry).or_default().push((owner, output));
    }
    let is_shared = |claims: &Vec<Claim>| claims.iter().any(|(owner, _)| *owner != claims[0].0);
    let mut shared: Vec<_> = by_entry.into_values().filter(is_shared).collect();
    shared.sort();
    shared
}

/// The last name of `path`, in lower case.
pub fn folded_name(path: &[u8]) -> String {
    platform::as_path(path).file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

pub fn error(output: &[u8], sources: [&[u8]; 2]) -> Error {
    let [first, second] = sources.map(|source| platform::as_path(source).display());
    let cause = format_args!("the work on both {first} and {second} writes it");
    Error::at(ErrorKind::Conflict, "keep the output", platform::as_path(output), cause)
}
