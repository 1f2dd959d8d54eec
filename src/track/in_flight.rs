//! What the trackers of files share: reading their past, and doing work that may not finish.

use std::panic::{self, AssertUnwindSafe};

use bytes::Bytes;

use crate::error::{Error, Result};
use crate::files::{FileList, Namer, Past, StoredFiles, StoredList, Survey, Surveyor};
use crate::stamp::{Doubt, Style};
use crate::store::record::Record;
use crate::store::{Kind, Miss, Slot};

/// The past of each of a tracker's `N` lists of files. Its record starts with them, in this order.
/// Also gives the sections that follow, if the record can be used.
pub fn recall<const N: usize>(
    slot: &mut Slot,
    namer: &Namer,
    styles: [Style; N],
) -> ([Past; N], Option<Vec<Bytes>>) {
    let mut pasts = [(); N].map(|()| Past::default());
    let mut rest = None;
    if let Some(mut sections) = slot.leftover_sections() {
        match read_all::<_, N>(&mut sections, StoredFiles::read) {
            Some(stored) => {
                rest = Some(sections.to_vec());
                if stored.iter().zip(styles).any(|(stored, style)| stored.snapshot.style != style) {
                    slot.reject(Miss::OtherStyle, format_args!("this run has {styles:?}"));
                }
                pasts.iter_mut().zip(stored).for_each(|(past, stored)| past.stored = Some(stored));
            }
            None => slot.reject(Miss::Damaged, "its files do not decode"),
        }
    }
    let read_note = |note: &Bytes| {
        read_all::<_, N>(&mut &Record::parse(note.clone()).ok()?.sections[..], StoredList::read)
    };
    for note in slot.in_flight().map(read_note).collect::<Vec<_>>() {
        let Some(lists) = note else {
            slot.reject(Miss::Damaged, "its note of work in flight does not decode");
            continue;
        };
        pasts
            .iter_mut()
            .zip(lists)
            .for_each(|(past, list)| past.in_flight = list.recall(namer).union(&past.in_flight));
    }
    pasts.iter_mut().for_each(|past| past.miss = slot.miss());
    (pasts, rest.filter(|_| slot.miss().is_none()))
}

fn read_all<T, const N: usize>(
    sections: &mut &[Bytes],
    read: fn(&mut &[Bytes]) -> Option<T>,
) -> Option<[T; N]> {
    (0..N).map(|_| read(sections)).collect::<Option<Vec<T>>>()?.try_into().ok()
}

/// Notes on disk that work on these files is starting, one list for each of the tracker's.
pub fn mark(slot: &mut Slot, lists: &[FileList]) -> Result<()> {
    let mut sections = Vec::new();
    lists.iter().for_each(|list| StoredList::write(list, &mut sections));
    slot.mark(Record::plain(Kind::Marks, sections).to_bytes())
}

/// Marks `in_flight`, whose first list is of inputs, and runs `work`. An input that is written
/// meanwhile stays changed: by a doubt in `inputs` after a success, and by the mark otherwise.
pub fn work_on_inputs<O, E: From<Error>>(
    slot: &mut Slot,
    surveyor: &Surveyor,
    inputs: &mut Survey,
    in_flight: &mut [FileList],
    work: impl FnOnce(&Survey) -> Result<O, E>,
) -> Result<O, E> {
    mark(slot, in_flight)?;
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| work(inputs)));
    let moved = surveyor.scanner(inputs.snapshot.style).moved_since(&inputs.snapshot);
    if !moved.is_empty() {
        inputs.snapshot.doubt(&moved, Doubt::EditedDuringRun);
        // After a success too, since the commit may yet fail or be rolled back.
        in_flight[0] = in_flight[0].union(&inputs.list.select(moved.into_iter()));
        if let Err(error) = mark(slot, in_flight) {
            tracing::warn!(%error, "cannot note the inputs that changed during the work");
        }
    }
    outcome.unwrap_or_else(|panic| panic::resume_unwind(panic))
}

/// Stores `sections` after a run that saw no change. Settling a mark must succeed; storing newer
/// stats need not.
pub fn store_unchanged(
    slot: &mut Slot,
    is_new: bool,
    sections: impl FnOnce() -> Vec<Bytes>,
) -> Result<()> {
    if slot.is_unfinished() {
        slot.commit(sections())
    } else if is_new {
        slot.refresh(sections())
    } else {
        Ok(())
    }
}
