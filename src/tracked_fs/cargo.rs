//! Telling Cargo what the tracked work of a build script read.

use std::collections::BTreeSet;
use std::path::Path;

use super::reads::{Answer, QueryKind};
use super::stored::StoredTracking;
use crate::changes::PathNormalizer;
use crate::error::Result;
use crate::platform;
use crate::store::{Access, CacheStore, Kind};

/// The lines that make Cargo rerun a build script when something changes that the tracked work in
/// `store` read. Print them after the work, whether it ran or was skipped.
///
/// There is a `cargo::rerun-if-changed` line for each file that the work read or looked for and
/// each directory that it searched, and a `cargo::rerun-if-env-changed` line for each variable. The
/// files that [`run_tracked`](crate::PerFile::run_tracked) was given are left out: name their
/// directory yourself, so that Cargo also notices a new one.
///
/// Cargo always reruns a script that names an absent file, so such a file's directory is named in
/// its place. That is done only for a directory below the root, since the root itself may hold
/// Cargo's own `target`. After work that failed or was not remembered, one line names an absent
/// file, so that the script runs again.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// let store = cache.store("version");
/// restamp::tracked(&store, (), |fs| std::io::Result::Ok(fs.env("BUILD_NUMBER").is_some()))?;
/// assert_eq!(restamp::cargo_directives(&store)?, "cargo::rerun-if-env-changed=BUILD_NUMBER\n");
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
/// A [lock](CacheStore) that cannot be had.
#[doc(alias = "rerun-if-changed")]
pub fn cargo_directives(store: &CacheStore) -> Result<String> {
    let normalizer = PathNormalizer::of(store)?;
    let locked = store.open_as_any_of(&[Kind::Tracked, Kind::TrackedPerFile], Access::Read)?;
    let stored = locked.sections().filter(|_| !locked.is_unfinished());
    let Some(stored) = stored.and_then(|sections| StoredTracking::read(sections, &normalizer))
    else {
        return Ok(ALWAYS.to_owned());
    };
    let mut lines = BTreeSet::new();
    for seen in stored.traces.observations() {
        if seen.answer == Answer::Unknown {
            lines.insert(ALWAYS.to_owned());
            continue;
        }
        let query = &seen.query;
        let (directive, name) = match (query.kind, query.path()) {
            (QueryKind::Variable, _) => ("env-changed", platform::as_path(&query.name).to_owned()),
            (QueryKind::Program, _) => ("env-changed", "PATH".into()),
            (_, Some(path)) if query.is_a_read() => {
                let root = normalizer.path_of(b".");
                ("changed", nearest_watchable(&normalizer.path_of(path), &root).to_owned())
            }
            _ => continue,
        };
        // A line break in a name would start a directive of its own.
        let name = name.to_str().filter(|name| !name.contains(['\n', '\r']));
        lines.insert(
            name.map_or(ALWAYS.to_owned(), |name| format!("cargo::rerun-if-{directive}={name}\n")),
        );
    }
    Ok(lines.into_iter().collect())
}

/// Names a file that does not exist, for when Cargo cannot be told what was read.
const ALWAYS: &str = "cargo::rerun-if-changed=restamp-reruns-this-script\n";

fn nearest_watchable<'a>(path: &'a Path, root: &Path) -> &'a Path {
    let nearest = path.ancestors().find(|above| above.exists()).unwrap_or(path);
    if nearest.starts_with(root) && nearest != root { nearest } else { path }
}
