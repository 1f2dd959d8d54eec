//! Tracked work that is not about one file. It is a per-file run on one source with an empty path.

use serde::{Serialize, de::DeserializeOwned};

use super::run::{PerFileOptions, run};
use crate::error::Error;
use crate::stamp::Style;
use crate::store::{CacheStore, Kind};
use crate::tracked_fs::TrackedFs;
use crate::value;

/// Runs `work`, or skips it and gives its last result. It is skipped if its key, all that it read
/// and all that it wrote are as they were after that run. It is [`cached`](crate::cached) for work
/// on files.
///
/// The work reads and writes through a [`TrackedFs`]. `key` is anything else that the result
/// depends on, such as settings and your tool's version. An output that the work no longer makes is
/// removed.
///
/// A hit costs one stat for each file that the work read or wrote, and a walk for each search.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let project = temp.path();
/// # let cache = restamp::CacheDir::new(project, ".cache")?;
/// # std::fs::create_dir(project.join("parts"))?;
/// use restamp::Files;
/// use std::io;
///
/// let bundle = || {
///     restamp::tracked(&cache.store("bundle"), "bundler 1.0", |fs| -> io::Result<_> {
///         let parts = fs.find(&Files::new(project.join("parts")).include("*.css"))?;
///         let texts: io::Result<String> = parts.iter().map(|part| fs.read_to_string(part)).collect();
///         fs.write(project.join("dist/all.css"), texts?)?;
///         Ok(parts.len())
///     })
/// };
/// assert_eq!(bundle()?, 0);
/// std::fs::write(project.join("parts/a.css"), "a {}")?;
/// assert_eq!(bundle()?, 1);
/// assert_eq!(std::fs::read_to_string(project.join("dist/all.css"))?, "a {}");
/// # Ok::<(), io::Error>(())
/// ```
///
/// # Errors
/// The closure's own, which is never cached; a key or result that does not serialise; a former
/// output that cannot be removed; or a [lock](CacheStore) that cannot be had. A cache that cannot
/// be written is only a warning.
pub fn tracked<O, E>(
    store: &CacheStore,
    key: impl Serialize,
    work: impl FnOnce(&TrackedFs) -> Result<O, E>,
) -> Result<O, E>
where
    O: Serialize + DeserializeOwned,
    E: From<Error>,
{
    let options = PerFileOptions {
        style: Style::Exists,
        key: value::key_digest(&key),
        ..PerFileOptions::new(store)
    };
    let results = run(&options, Kind::Tracked, [""], |run, _| match run.due.first() {
        Some(&only) => Ok(vec![run.track_work_on(only, |_, fs| work(fs))?]),
        None => Ok(Vec::new()),
    })?;
    Ok(results.into_values()?.swap_remove(0))
}
