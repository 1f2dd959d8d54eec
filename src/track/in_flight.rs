//! What the trackers of files share: reading their past, and doing work that may not finish.

use std::panic::{self, AssertUnwindSafe};

use bytes::Bytes;

use crate::changes::{Diff, Differ, FileList, PathNormalizer, Previous, StoredFiles, StoredList};
use crate::error::{Error, Result};
use crate::stamp::{DirtyReason, Style};
use crate::store::record::Record;
use crate::store::{Kind, LockedRecord, Miss};

/// The past of each of a tracker's `N` lists of files. Its record starts with them, in this order.
/// Also gives the sections that follow, if the record can be used.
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

/// Notes on disk that work on these files is starting, one list for each of the tracker's.
pub fn mark(locked: &mut LockedRecord, lists: &[FileList]) -> Result<()> {
    let mut sections = Vec::new();
    lists.iter().for_each(|list| StoredList::write(list, &mut sections));
    locked.mark(Record::plain(Kind::Marks, sections).to_bytes())
}

/// Marks `in_flight`, whose first list is of inputs, and runs `work`. An input that is written
/// meanwhile stays changed: by a doubt in `inputs` after a success, and by the mark otherwise.
pub fn work_on_inputs<O, E: From<Error>>(
    locked: &mut LockedRecord,
    differ: &Differ,
    inputs: &mut Diff,
    in_flight: &mut [FileList],
    work: impl FnOnce(&Diff) -> Result<O, E>,
) -> Result<O, E> {
    mark(locked, in_flight)?;
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| work(inputs)));
    let moved = differ.scanner(inputs.snapshot.style).touched_since(&inputs.snapshot);
    if !moved.is_empty() {
        inputs.snapshot.mark_dirty(&moved, DirtyReason::EditedDuringRun);
        // After a success too, since the commit may yet fail or be rolled back.
        in_flight[0] = in_flight[0].union(&inputs.list.select(moved.into_iter()));
        if let Err(error) = mark(locked, in_flight) {
            tracing::warn!(%error, "cannot note the inputs that changed during the work");
        }
    }
    outcome.unwrap_or_else(|panic| panic::resume_unwind(panic))
}

/// Stores `sections` after a run that saw no change. Settling a mark must succeed; storing newer
/// stats need not.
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
