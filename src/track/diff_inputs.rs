use std::panic::{self, AssertUnwindSafe};
use std::path::Path;

use super::in_flight;
use crate::changes::{ChangeReport, Differ};
use crate::error::{Error, Result};
use crate::stamp::Style;
use crate::store::{Access, CacheStore, Kind};

/// Always runs `work`, with a report of how `files` differ from those of the last successful run.
///
/// It stores the stamps from **before** the work. A changed file stays changed until a run
/// succeeds, even if its old content comes back. If the work had a change to handle, a file that is
/// written while it runs is changed next time too. So for work that rewrites these very files, use
/// [`diff_outputs`](crate::diff_outputs).
///
/// With no change it costs one stat a file, and writes nothing. With a change it also hashes the
/// files whose stat differs, stats every file again after the work, and writes the record.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// # let a = temp.path().join("a.txt");
/// # let b = temp.path().join("b.txt");
/// use restamp::Style;
/// use std::{fs, io};
///
/// let count_changed = || {
///     restamp::diff_inputs(&cache.store("lint"), Style::Hash, [&a, &b], |report| -> io::Result<_> {
///         Ok(report.changed().len())
///     })
/// };
/// assert_eq!((count_changed()?, count_changed()?), (2, 0));
/// fs::write(&a, "edited")?;
/// assert_eq!(count_changed()?, 1);
/// # Ok::<(), io::Error>(())
/// ```
///
/// # Errors
/// The closure's own; a file that cannot be examined or read; or a store that cannot be locked, or
/// on a change cannot be written.
#[doc(alias = "diffInputs")]
pub fn diff_inputs<O, E: From<Error>>(
    store: &CacheStore,
    style: Style,
    files: impl IntoIterator<Item: AsRef<Path>>,
    work: impl FnOnce(&ChangeReport) -> Result<O, E>,
) -> Result<O, E> {
    let differ = Differ::new(store)?;
    let mut locked = store.open(Kind::DiffInputs, Access::Write)?;
    let mut diff = in_flight::load_and_diff(&mut locked, &differ, style, files)?;
    if !diff.report.has_changes() {
        let output = work(&diff.report)?;
        in_flight::store_unchanged(&mut locked, diff.is_new, || diff.to_sections())?;
        return Ok(output);
    }

    // The mark must be on disk before the work starts, so that a kill leaves these files changed.
    let mut modified = [diff.report.modified().to_list()];
    in_flight::mark(&mut locked, &modified)?;
    // The inputs are checked again even if the work fails or panics.
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| work(&diff.report)));
    in_flight::recheck_inputs(&mut locked, &mut diff, &mut modified);
    let output = outcome.unwrap_or_else(|panic| panic::resume_unwind(panic))?;
    locked.commit(diff.to_sections())?;
    Ok(output)
}

/// The report that [`diff_inputs`] would make now. It writes nothing, so the next peek or run sees
/// the same changes.
///
/// It costs one stat a file, and hashes the files whose stat has changed since the last run.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// # let files = [temp.path().join("a.txt")];
/// let is_due = || restamp::peek_inputs(&cache.store("lint"), restamp::Style::Hash, &files);
/// assert!(is_due()?.has_changes() && is_due()?.has_changes());
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
/// A file that cannot be examined or read, or a [lock](CacheStore) that cannot be had.
#[doc(alias = "dry_run")]
pub fn peek_inputs(
    store: &CacheStore,
    style: Style,
    files: impl IntoIterator<Item: AsRef<Path>>,
) -> Result<ChangeReport> {
    let differ = Differ::new(store)?;
    let mut locked = store.open(Kind::DiffInputs, Access::Read)?;
    Ok(in_flight::load_and_diff(&mut locked, &differ, style, files)?.report)
}
