use std::path::Path;

use super::in_flight;
use crate::error::{Error, Result};
use crate::files::{ChangeReport, Survey, Surveyor};
use crate::stamp::Style;
use crate::store::{Access, CacheStore, Kind, Slot};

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
    let surveyor = Surveyor::new(store)?;
    let (mut slot, mut survey) =
        open_and_survey(store, &surveyor, Kind::DiffInputs, Access::Write, style, files)?;
    if !survey.report.has_changes() {
        let output = work(&survey.report)?;
        in_flight::store_unchanged(&mut slot, survey.is_new, || survey.to_sections())?;
        return Ok(output);
    }
    let modified = &mut [survey.report.modified().to_list()];
    let output =
        in_flight::work_on_inputs(&mut slot, &surveyor, &mut survey, modified, |survey| {
            work(&survey.report)
        })?;
    slot.commit(survey.to_sections())?;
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
    let (_, survey) = open_and_survey(
        store,
        &Surveyor::new(store)?,
        Kind::DiffInputs,
        Access::Read,
        style,
        files,
    )?;
    Ok(survey.report)
}

pub(super) fn open_and_survey<'a>(
    store: &'a CacheStore,
    surveyor: &Surveyor,
    kind: Kind,
    access: Access,
    style: Style,
    files: impl IntoIterator<Item: AsRef<Path>>,
) -> Result<(Slot<'a>, Survey)> {
    let mut slot = Slot::open(store, kind, access)?;
    let ([past], _) = in_flight::recall(&mut slot, &surveyor.namer, [style]);
    let list = surveyor.list_again(files, &past)?;
    Ok((slot, surveyor.survey(list, style, &past)?))
}
