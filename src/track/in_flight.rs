//! The steps that the trackers of files share, in the order in which a run calls them.

use std::panic::{self, AssertUnwindSafe};
use std::path::Path;

use bytes::Bytes;

use crate::changes::{
    ChangeReport, Diff, Differ, FileList, PathNormalizer, Previous, Stamped, StoredFiles,
};
use crate::error::Result;
use crate::stamp::{DirtyReason, Style};
use crate::store::record::Record;
use crate::store::{Kind, LockedRecord, Miss};

/// Compares `files` with the record, for a tracker that has one list of files.
pub fn load_and_diff(
    locked: &mut LockedRecord,
    differ: &Differ,
    style: Style,
    files: impl IntoIterator<Item: AsRef<Path>>,
) -> Result<Diff> {
    let ([previous], _) = load(locked, &differ.normalizer, [style]);
    differ.diff(differ.list(files, &previous)?, style, &previous)
}

/// Loads what the record and the marks say about each of a tracker's `N` lists of files. The record
/// starts with these lists, in this order. Also returns the sections that follow them, even if
/// the record is a miss.
pub fn load<const N: usize>(
    locked: &mut LockedRecord,
    normalizer: &PathNormalizer,
    styles: [Style; N],
) -> ([Previous; N], Vec<Bytes>) {
    let mut sections = locked.sections_even_if_miss().unwrap_or_default();
    let mut stored = styles.map(|_| StoredFiles::read(&mut sections));
    let mut rest = sections.to_vec();
    if locked.sections_even_if_miss().is_some() && stored.iter().any(Option::is_none) {
        locked.reject(Miss::Damaged, "its files do not decode");
        (stored, rest) = ([const { None }; N], Vec::new());
    }
    if stored.iter().flatten().zip(styles).any(|(stored, style)| stored.snapshot.style != style) {
        locked.reject(Miss::OtherStyle, format_args!("this run has {styles:?}"));
    }
    let mut lists = stored.map(|stored| Previous { stored, ..Previous::default() });
    let read_note = |note: &Bytes| -> Option<Vec<_>> {
        let sections = &mut &Record::parse(note.clone()).ok()?.sections[..];
        (0..N).map(|_| FileList::read(sections, normalizer)).collect()
    };
    for note in Vec::from_iter(locked.in_flight().map(read_note)) {
        if note.is_none() {
            locked.reject(Miss::Damaged, "its note of work in flight does not decode");
        }
        for (previous, list) in lists.iter_mut().zip(note.unwrap_or_default()) {
            previous.in_flight = list.union(&previous.in_flight);
        }
    }
    lists.iter_mut().for_each(|previous| previous.miss = locked.miss());
    (lists, rest)
}

/// Notes on disk that work on these files is starting. `lists` has one entry for each of the
/// tracker's lists, in the order of [`load`].
pub fn mark(locked: &mut LockedRecord, lists: &[FileList]) -> Result<()> {
    let mut sections = Vec::new();
    lists.iter().for_each(|list| list.write(&mut sections));
    locked.mark(Record::plain(Kind::Marks, sections).to_bytes())
}

/// Marks the `marked` lists, of which the first is that of the `inputs`, and then runs `work`.
///
/// Afterwards it stats the inputs again, even if the work failed or panicked. The work may have read
/// either content of an input that was written meanwhile, so that input must count as changed next
/// time. It is marked dirty in the snapshot of `inputs`, and added to the mark.
pub fn work_on<T>(
    locked: &mut LockedRecord,
    inputs: &mut Diff,
    marked: &mut [FileList],
    work: impl FnOnce(&ChangeReport) -> T,
) -> Result<T> {
    // The mark must be on disk before the work starts, so that a kill leaves these files changed.
    mark(locked, marked)?;
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| work(&inputs.report)));
    let touched = Vec::from_iter(inputs.report.stamped.iter().flat_map(Stamped::touched));
    if !touched.is_empty() {
        inputs.snapshot.mark_dirty(&touched, DirtyReason::EditedDuringRun);
        // The mark is needed after a success too, since the commit may yet fail or be rolled back.
        marked[0] = marked[0].union(&inputs.list.select(touched.into_iter()));
        if let Err(error) = mark(locked, marked) {
            tracing::warn!(%error, "cannot note the inputs that changed during the work");
        }
    }
    Ok(outcome.unwrap_or_else(|panic| panic::resume_unwind(panic)))
}

/// Ends a run that saw no change. If an earlier run left a mark, the record must be written to
/// supersede it. If only stats are new, writing is optional. Otherwise nothing is written.
pub fn store_unchanged(
    locked: &mut LockedRecord,
    is_new: bool,
    sections: impl FnOnce() -> Vec<Bytes>,
) -> Result<()> {
    if locked.is_unfinished() {
        locked.commit(sections())
    } else if is_new {
        locked.refresh(sections())
    } else {
        Ok(())
    }
}
