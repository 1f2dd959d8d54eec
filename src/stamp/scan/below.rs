//! Finding what is below the listed directories.

use std::path::Path;

use super::stat::{OnUnreadable, Scanner};
use crate::error::{Error, Result};
use crate::parallel::threads;
use crate::platform::{self, FileKind, Mounts};
use crate::stamp::listing::Listing;
use crate::stamp::walk::{self, Tree, Visit};
use crate::stamp::{Epoch, Stamp, Table};

/// This stands for the entries of a directory that cannot be listed. No file can have this name, so
/// its stat fails, and it counts as changed in every scan.
const UNLISTED: &[u8] = b"\0";
const ENTRIES_PER_THREAD: usize = 4096;

/// The paths below each directory. A directory comes with the table that it had last time, and is
/// not listed again if that table still has the right names.
pub fn find(scanner: &Scanner, directories: &[(&[u8], Option<&Table>)]) -> Result<Vec<Tree>> {
    let Scanner { base, leaves_out, .. } = *scanner;
    let entries = directories.iter().filter_map(|(_, old)| old.map(Table::len)).sum();
    let workers = threads::workers_for(entries, ENTRIES_PER_THREAD);
    let mounts = Mounts::default();
    let reuse = |(): &mut (), index: usize| {
        let old = directories[index].1.filter(|_| leaves_out.is_none());
        let old = old.filter(|old| has_same_names(base, &mounts, old));
        Ok::<_, Error>(old.map(|old| Tree { paths: old.paths.clone(), holds_ours: false }))
    };
    let known = threads::map(directories.len(), workers, || (), reuse)?;
    let unknown = directories.iter().zip(&known).filter(|(_, known)| known.is_none());
    let starts = unknown.map(|((path, _), _)| (walk::prefix_of(path), ())).collect();
    let mut walked = walk::walk(starts, |visit, ()| list_all(scanner, visit))?.into_iter();
    Ok(known.into_iter().filter_map(|known| known.or_else(|| walked.next())).collect())
}

/// Whether every directory in `old` still has its stat. Adding, removing or renaming an entry
/// changes its directory's ctime, so the names are then the same.
fn has_same_names(base: &Path, mounts: &Mounts, old: &Table) -> bool {
    let mut directories =
        old.iter().filter(|(path, _)| *path == b"." || path.ends_with(b"/.")).peekable();
    directories.peek().is_some()
        && directories.all(|(path, stamp)| {
            let stat = || mounts.stat_for_listing(&platform::join(base, path)).ok().flatten();
            // Names are no content, so a directory's stamp holds in every epoch.
            let holds = |stat| stamp.vouches_for(&Stamp::of_stat(stat), Epoch::NONE);
            stamp.stat.has_ctime() && stat().is_some_and(holds)
        })
}

fn list_all(scanner: &Scanner, visit: &mut Visit<()>) -> Result<()> {
    let Scanner { base, on_unreadable, leaves_out, .. } = *scanner;
    let dir = platform::join(base, walk::directory_of(&visit.prefix));
    let listing = match Listing::read(&dir) {
        Err(error) if platform::is_absent(&error) => Listing::default(),
        Err(_) if on_unreadable == OnUnreadable::CountAsChanged => {
            visit.keep(UNLISTED);
            Listing::default()
        }
        listing => listing.map_err(|error| Error::io("list", &dir, error))?,
    };
    visit.holds_ours = listing.holds_ours;
    let mut entries = listing.entries().peekable();
    let mut add_while = |visit: &mut Visit<()>, wanted: fn(&[u8]) -> bool| {
        while let Some((name, kind)) = entries.next_if(|(name, _)| wanted(name)) {
            let path = || [&visit.prefix, name].concat();
            if leaves_out.is_some_and(|leaves_out| leaves_out(&path(), kind == FileKind::Dir)) {
                continue;
            }
            if kind == FileKind::Dir { visit.enter(name, ()) } else { visit.keep(name) }
        }
    };
    // The directory's own entry `.` goes where it sorts among the names.
    add_while(visit, |name| name < &b"."[..]);
    visit.keep(b".");
    add_while(visit, |_| true);
    Ok(())
}
