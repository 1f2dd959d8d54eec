use std::path::Path;

use super::in_flight;
use crate::changes::{ChangeReport, Diff, Differ};
use crate::error::{Error, Result};
use crate::stamp::Style;
use crate::store::{Access, CacheStore, Kind, LockedRecord};

/// Always runs `work`, with a report of how `files` differ from those of the last successful run.
///
/// It stores the stamps that it took **before** the work. A file stays changed until a run
/// succeeds, even if its old content comes back. One that is written during work on a change is
/// changed next time too, so work that rewrites these files wants
/// [`diff_outputs`](crate::diff_outputs).
///
/// With no change it costs one stat a file, and writes nothing. With one it also hashes the files
/// whose stat moved, stats all again after the work, and writes the record.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// # let (a, b) = (temp.path().join("a.txt"), temp.path().join("b.txt"));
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
    let (mut locked, mut diff) =
        open_and_diff(store, &differ, Kind::DiffInputs, Access::Write, style, files)?;
    if !diff.report.has_changes() {
        let output = work(&diff.report)?;
        in_flight::store_unchanged(&mut locked, diff.is_new, || diff.to_sections())?;
        return Ok(output);
    }
    let modified = &mut [diff.report.modified().to_list()];
    let output = in_flight::work_on_inputs(&mut locked, &differ, &mut diff, modified, |diff| {
        work(&diff.report)
    })?;
    locked.commit(diff.to_sections())?;
    Ok(output)
}

/// The report that [`diff_inputs`] would give now. It writes nothing, so the same changes are
/// there for the next look or run.
///
/// It costs one stat a file, and hashes those whose stat has moved since the last run.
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
    let (_, diff) =
        open_and_diff(store, &Differ::new(store)?, Kind::DiffInputs, Access::Read, style, files)?;
    Ok(diff.report)
}

pub(super) fn open_and_diff<'a>(
    store: &'a CacheStore,
    differ: &Differ,
    kind: Kind,
    access: Access,
    style: Style,
    files: impl IntoIterator<Item: AsRef<Path>>,
) -> Result<(LockedRecord<'a>, Diff)> {
    let mut locked = store.open(kind, access)?;
    let ([previous], _) = in_flight::load(&mut locked, &differ.normalizer, [style]);
    let list = differ.list_again(files, &previous)?;
    Ok((locked, differ.diff(list, style, &previous)?))
}
