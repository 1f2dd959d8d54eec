//! The trackers that report on one list of files.

use std::path::Path;

use super::in_flight;
use crate::changes::{ChangeReport, Differ};
use crate::error::{Error, Result};
use crate::stamp::{DirtyReason, Style};
use crate::store::{Access, CacheStore, Kind};

/// Always runs `work`, with a report of how `files` differ from those of the last successful run.
///
/// It stores the stamps from **before** the work. A changed file stays changed until a run
/// succeeds, even if its old content comes back. If the work had a change to handle, a file that is
/// written while it runs is changed next time too. So for work that rewrites these very files, use
/// [`diff_outputs`].
///
/// With no change it costs one stat a file, and writes nothing. With a change it also hashes the
/// files whose stat differs, stats every file again after the work, and writes the record.
///
/// The [crate's front page](crate) has an example.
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

    let mut modified = [diff.report.modified().to_list()];
    let output = in_flight::work_on(&mut locked, &mut diff, &mut modified, work)??;
    locked.commit(diff.to_sections())?;
    Ok(output)
}

/// The report that [`diff_inputs`] would make now. It writes nothing, so the next peek or run sees
/// the same changes.
///
/// It costs one stat a file, and hashes the files whose stat has changed since the last run.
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

/// Always runs `work`, with a report of how `files` differ from what the last successful run left.
///
/// It stores stamps taken **after** the work, so the work's own writes are no change next time.
/// It cannot tell who wrote a file: **an outside edit during the work passes as the work's own.**
/// [`PerFile`](crate::PerFile) narrows that window to each file's own work.
///
/// It deletes nothing. It costs two stats a file, and hashes the files whose stat changed.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// # let notes = temp.path().join("notes.txt");
/// use restamp::Style;
/// use std::{fs, io};
///
/// let shout = || {
///     restamp::diff_outputs(&cache.store("shout"), Style::Hash, [&notes], |report| -> io::Result<_> {
///         for file in report.changed() {
///             fs::write(file, fs::read_to_string(file)?.to_uppercase())?;
///         }
///         Ok(report.changed().len())
///     })
/// };
/// fs::write(&notes, "hello")?;
/// assert_eq!((shout()?, shout()?), (1, 0));
/// # Ok::<(), io::Error>(())
/// ```
///
/// # Errors
/// As [`diff_inputs`].
#[doc(alias = "diffOutputs")]
pub fn diff_outputs<O, E: From<Error>>(
    store: &CacheStore,
    style: Style,
    files: impl IntoIterator<Item: AsRef<Path>>,
    work: impl FnOnce(&ChangeReport) -> std::result::Result<O, E>,
) -> std::result::Result<O, E> {
    let differ = Differ::new(store)?;
    let mut locked = store.open(Kind::DiffOutputs, Access::Write)?;
    let mut diff = in_flight::load_and_diff(&mut locked, &differ, style, files)?;
    if diff.report.has_changes() {
        in_flight::mark(&mut locked, &[diff.report.modified().to_list()])?;
    }
    let output = work(&diff.report)?;
    let after = differ.scanner(style).scan(&diff.list.paths, Some(&diff.snapshot))?;
    diff.snapshot = after.snapshot;
    if differ.normalizer.has_root_switched() {
        // The work may have written other files than these.
        diff.snapshot.mark_dirty(&Vec::from_iter(0..diff.list.len()), DirtyReason::EditedDuringRun);
        locked.commit(diff.to_sections())?;
    } else if after.changes.is_empty() {
        let is_new = diff.is_new || after.is_new;
        in_flight::store_unchanged(&mut locked, is_new, || diff.to_sections())?;
    } else {
        locked.commit(diff.to_sections())?;
    }
    Ok(output)
}
