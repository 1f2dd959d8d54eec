//! The steps that the trackers of files share, in the order in which a run calls them.

use std::path::Path;

use bytes::Bytes;

use crate::changes::{
    Diff, Differ, FileList, PathNormalizer, Previous, Stamped, StoredFiles, StoredList,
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
    let list = differ.list_again(files, &previous)?;
    differ.diff(list, style, &previous)
}

/// Loads what the record and the marks say about each of a tracker's `N` lists of files. The record
/// starts with these lists, in this order. Also returns the sections that follow them, if the
/// record can be used.
pub fn load<const N: usize>(
    locked: &mut LockedRecord,
    normalizer: &PathNormalizer,
    styles: [Style; N],
) -> ([Previous; N], Option<Vec<Bytes>>) {
    let mut previous_lists = [(); N].map(|()| Previous::default());
    let mut rest = None;
    if let Some(mut sections) = locked.sections_even_if_miss() {
        match read_all::<_, N>(&mut sections, StoredFiles::read) {
            Some(stored) => {
                rest = Some(sections.to_vec());
                if stored.iter().zip(styles).any(|(stored, style)| stored.snapshot.style != style) {
                    locked.reject(Miss::OtherStyle, format_args!("this run has {styles:?}"));
                }
                previous_lists
                    .iter_mut()
                    .zip(stored)
                    .for_each(|(previous, stored)| previous.stored = Some(stored));
            }
            None => locked.reject(Miss::Damaged, "its files do not decode"),
        }
    }
    let read_note = |note: &Bytes| {
        read_all::<_, N>(&mut &Record::parse(note.clone()).ok()?.sections[..], StoredList::read)
    };
    for note in locked.in_flight().map(read_note).collect::<Vec<_>>() {
        let Some(lists) = note else {
            locked.reject(Miss::Damaged, "its note of work in flight does not decode");
            continue;
        };
        previous_lists.iter_mut().zip(lists).for_each(|(previous, list)| {
            previous.in_flight = list.load(normalizer).union(&previous.in_flight)
        });
    }
    previous_lists.iter_mut().for_each(|previous| previous.miss = locked.miss());
    (previous_lists, rest.filter(|_| locked.miss().is_none()))
}

fn read_all<T, const N: usize>(
    sections: &mut &[Bytes],
    read: fn(&mut &[Bytes]) -> Option<T>,
) -> Option<[T; N]> {
    (0..N).map(|_| read(sections)).collect::<Option<Vec<T>>>()?.try_into().ok()
}

/// Notes on disk that work on these files is starting. `lists` has one entry for each of the
/// tracker's lists, in the order of [`load`].
pub fn mark(locked: &mut LockedRecord, lists: &[FileList]) -> Result<()> {
    let mut sections = Vec::new();
    lists.iter().for_each(|list| StoredList::write(list, &mut sections));
    locked.mark(Record::plain(Kind::Marks, sections).to_bytes())
}

/// Stats the inputs again after the work. The work may have read either content of an input that
/// was written meanwhile, so that input must count as changed next time. It is marked dirty in the
/// snapshot of `inputs`, and added to the first of the `marked` lists, which is that of the inputs.
pub fn recheck_inputs(locked: &mut LockedRecord, inputs: &mut Diff, marked: &mut [FileList]) {
    let touched = Vec::from_iter(inputs.report.stamped.iter().flat_map(Stamped::touched));
    if touched.is_empty() {
        return;
    }
    inputs.snapshot.mark_dirty(&touched, DirtyReason::EditedDuringRun);
    // The mark is needed after a success too, since the commit may yet fail or be rolled back.
    marked[0] = marked[0].union(&inputs.list.select(touched.into_iter()));
    if let Err(error) = mark(locked, marked) {
        tracing::warn!(%error, "cannot note the inputs that changed during the work");
    }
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
