//! Sparing the run after a build from hashing every output again.
//!
//! An output is stamped right after it is written, so its stamp is young: a second write in the
//! same tick would leave the stat as it is. But once the file system's clock has passed that tick,
//! every write changes the stat. So a plan ends by reading that clock and then hashing its outputs
//! once more. The work that wrote them has returned, so no write is still under way.
//!
//! Such a stamp keeps its epoch, so it does not vouch for the bytes after a power cut.

use super::table::StampTable;
use crate::platform::FileKind;
use crate::stamp::{FileTime, Scanner, Snapshot, Stamp, Table};

/// Large files are left to the next run, since there may never be one.
const MAX_MEAN_BYTES: u64 = 256 << 10;

/// How many of `outputs` are young, or zero if they are not worth hashing now.
pub fn count(outputs: &Snapshot) -> usize {
    let stamps = outputs.tables().flat_map(Table::iter).map(|(_, stamp)| stamp);
    let young = stamps.filter(|stamp| stamp.young && stamp.stat.has_ctime());
    let (files, bytes) = young.fold((0, 0), |(files, bytes), it| (files + 1, bytes + it.stat.size));
    if bytes <= files * MAX_MEAN_BYTES { files as usize } else { 0 }
}

/// `outputs` with stamps that are no longer young, unless one has changed. `time` was read before
/// this call.
pub fn rehash(table: &StampTable, outputs: &Snapshot, time: FileTime) -> Option<Snapshot> {
    let scanner = Scanner { on_progress: None, ..table.output_scanner() };
    let scan = scanner.scan(&outputs.listed.paths, Some(outputs)).ok()?;
    let aged = |old: &Table| {
        let stamps = old.iter().map(|(path, stamp)| {
            let is_safe = stamp.stat.has_ctime() && time.is_after(&stamp.stat);
            let stamp = Stamp { young: stamp.young && !is_safe, ..stamp };
            if stamp.stat.kind == FileKind::File {
                table.update(path, stamp);
            }
            stamp
        });
        Table::new(old.paths.clone(), stamps)
    };
    let Snapshot { style, listed, below } = scan.touched.is_empty().then_some(scan.snapshot)?;
    let below = below.iter().map(|(index, table)| (*index, aged(table))).collect();
    Some(Snapshot { style, listed: aged(&listed), below })
}
