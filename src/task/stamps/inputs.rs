//! A task's declared input files as they are now.

use std::path::PathBuf;
use std::sync::Arc;

use super::shared::{InputSet, InputSets, SharedStamps};
use crate::error::Result;
use crate::platform::{self, FileKind};
use crate::stamp::{ByteList, Row, Snapshot, Stamp, Style, Table};
use crate::task::define::FileInputs;
use crate::task::paths;
use crate::task::storage::{Hash, InputList};

/// Scanning fewer files takes a millisecond or two.
const MIN_FILES_FOR_PARTIAL_SCAN: usize = 1000;
/// Each task that they affect stats every saved file, so many are better left to the shared scan.
const MAX_SAVED: usize = 16;

/// What a watch believes to be the only changes since its last run.
#[derive(Clone, Copy)]
pub struct Saves<'a> {
    pub files: &'a [Vec<u8>],
    /// What that run scanned.
    pub sets: &'a InputSets,
}

pub struct StampedInputs {
    named: Table,
    /// The named directories, and then what each search found.
    sets: Vec<Arc<InputSet>>,
}

/// Is given a set's name and a test for the paths that it may hold. If it gives a set, that is used
/// in place of a scan.
type Substitute<'a> = &'a mut dyn FnMut(&[u8], &dyn Fn(&[u8]) -> bool) -> Option<Arc<InputSet>>;

impl StampedInputs {
    pub fn new(table: &SharedStamps, inputs: &FileInputs) -> Result<StampedInputs> {
        StampedInputs::with(table, inputs, &mut |_, _| None)
    }

    /// A short cut for a watch: this stamps only the saved files, if that spares anything.
    ///
    /// A watch can miss an event, so such a partial scan may lead to a run of the work but never to
    /// a hit. All inputs are stamped after the work, and the result is not cached if the scan missed
    /// a change.
    pub fn by_partial_scan(
        table: &SharedStamps,
        inputs: &FileInputs,
        saves: Saves,
    ) -> Option<StampedInputs> {
        let is_large = |set: &&Arc<InputSet>| {
            set.snapshot.tables().map(Table::len).sum::<usize>() >= MIN_FILES_FOR_PARTIAL_SCAN
        };
        if saves.files.len() > MAX_SAVED {
            return None;
        }
        let mut is_partial = false;
        let stamped = StampedInputs::with(table, inputs, &mut |name, may_hold| {
            let last = saves.sets.0.get(name).filter(is_large)?;
            restamp_saved_files(table, last, saves.files, may_hold).inspect(|_| is_partial = true)
        });
        stamped.ok().filter(|_| is_partial)
    }

    fn with(
        table: &SharedStamps,
        inputs: &FileInputs,
        substitute: Substitute,
    ) -> Result<StampedInputs> {
        let root = &table.project.root;
        let named = table.files(inputs.named_list())?;
        let mut sets = Vec::new();
        for (dir, _) in named.iter().filter(|(_, stamp)| stamp.stat.kind == FileKind::Dir) {
            let filter = inputs.filter_below(dir);
            let name = [dir, b"\0", filter.as_ref().map_or(&[], |digest| &digest[..])].concat();
            let is_excluded = |path: &[u8], is_dir| !inputs.is_named(path, is_dir);
            let leaves_out = filter.is_some().then_some(&is_excluded as _);
            let set = substitute(&name, &|path| paths::is_within(path, dir));
            sets.push(set.map_or_else(|| table.directory(&name, dir, leaves_out), Ok)?);
        }
        for search in inputs.searches() {
            let name = search.name();
            let set = substitute(&name, &|path| search.matches(path));
            let set = set.map_or_else(|| table.search(&name, || search.find(root)), Ok)?;
            sets.push(match inputs.less_own_symlinks(root, &set.snapshot.listed.paths) {
                Some(kept) => InputSet::new(set.snapshot.select(&kept), None),
                None => set,
            });
        }
        Ok(StampedInputs { named, sets })
    }

    /// The named files make a list for each directory, so that tasks which each name one source and
    /// the same headers share the headers' list.
    fn named_lists(&self) -> impl Iterator<Item = InputList> {
        let Table { paths, .. } = &self.named;
        let mut start = 0;
        std::iter::from_fn(move || {
            let parent = paths::parent((start < paths.len()).then(|| paths.get(start))?);
            let is_elsewhere = |index: &usize| paths::parent(paths.get(*index)) != parent;
            let end = (start + 1..paths.len()).find(is_elsewhere).unwrap_or(paths.len());
            let range = std::mem::replace(&mut start, end)..end;
            let files = range.map(|index| (paths.get(index), self.named.stamp(index)));
            Some(InputList { is_named: true, ..InputList::of(files) })
        })
    }

    pub fn lists(&self) -> Vec<InputList> {
        self.named_lists().chain(self.sets.iter().map(|set| set.list().clone())).collect()
    }

    /// Whether the lists have these digests.
    pub fn has_digests(&self, digests: &[Hash]) -> bool {
        let named = self.named_lists().map(|list| list.digest);
        named.chain(self.sets.iter().map(|set| set.digest())).eq(digests.iter().copied())
    }

    /// The inputs that are symlinks.
    pub fn symlinks(&self) -> Vec<&[u8]> {
        let named = self.named.iter().filter(|(_, stamp)| stamp.symlink_digest != 0);
        let others = self.sets.iter().flat_map(|set| set.symlinks().iter());
        named.map(|(path, _)| path).chain(others).collect()
    }

    /// All the inputs as one snapshot, which lists the named paths and the files that globs match.
    pub fn to_snapshot(&self) -> Snapshot {
        let named = Snapshot::from(self.named.clone());
        match &self.sets[..] {
            [] => return named,
            [only] if named.listed.len() == 0 => return only.snapshot.clone(),
            _ => {}
        }
        let snapshots = self.sets.iter().map(|set| &set.snapshot).chain([&named]);
        let rows = snapshots.flat_map(|snapshot| {
            snapshot
                .listed
                .paths
                .iter()
                .enumerate()
                .map(move |(index, path)| (path, snapshot, index))
        });
        let mut rows = Vec::from_iter(rows);
        // The sort is stable, so a directory keeps the row that has its table.
        rows.sort_by_key(|(path, ..)| *path);
        rows.dedup_by_key(|(path, ..)| *path);
        let paths: ByteList = rows.iter().map(|(path, ..)| path).collect();
        let rows = rows.iter().map(|(_, snapshot, index)| snapshot.row(*index));
        Snapshot::from_rows(Style::Hash, paths, rows)
    }

    /// The listed paths that may have been written since `before` was stamped.
    ///
    /// A new stat counts even if the content is the same, since the work may have read an edit that
    /// was undone afterwards.
    pub fn touched_since(&self, before: &Snapshot) -> Vec<PathBuf> {
        let now = self.to_snapshot();
        let touched =
            before.listed.paths.pair_with(&now.listed.paths).filter_map(|pair| match pair {
                (Some(old), Some(new)) if is_untouched(&before.row(old), &now.row(new)) => None,
                (_, Some(new)) => Some(now.listed.paths.get(new)),
                (old, None) => Some(before.listed.paths.get(old?)),
            });
        touched.map(paths::to_path_buf).collect()
    }
}

fn is_untouched(old: &Row, new: &Row) -> bool {
    let is_same = |old: &Stamp, new: &Stamp| {
        !old.is_touched_in(new) && old.change_to(new, Style::Hash).is_none()
    };
    is_same(&old.stamp, &new.stamp)
        && match (&old.below, &new.below) {
            (Some(old), Some(new)) => old.paths.pair_with(&new.paths).all(|(before, after)| {
                let before = before.map(|index| old.stamp(index)).unwrap_or_default();
                is_same(&before, &after.map(|index| new.stamp(index)).unwrap_or_default())
            }),
            (old, new) => old.is_none() && new.is_none(),
        }
}

/// `last` with new stamps for the saved files, unless a file was added to it or removed.
fn restamp_saved_files(
    table: &SharedStamps,
    last: &Arc<InputSet>,
    saved: &[Vec<u8>],
    may_hold: &dyn Fn(&[u8]) -> bool,
) -> Option<Arc<InputSet>> {
    let old = &last.snapshot;
    let mut edited = Vec::new();
    for path in saved {
        let was_input = old.tables().any(|table| table.paths.find(path).is_some());
        let was_dir = old.tables().any(|table| paths::below(&table.paths, path).next().is_some());
        let stat = platform::stat(&table.project.absolute(path));
        match stat.map_or(FileKind::Missing, |stat| stat.kind) {
            FileKind::File if was_input && !was_dir => edited.push(path),
            FileKind::File if !was_dir && !may_hold(path) => {}
            FileKind::Missing if !was_input && !was_dir => {}
            _ => return None,
        }
    }
    if edited.is_empty() {
        return Some(last.clone());
    }
    let fresh = table.files(&paths::sorted(edited)).ok()?;
    let patch = |table: &Table| {
        table.patched(
            fresh.iter().filter_map(|(path, stamp)| Some((table.paths.find(path)?, stamp))),
        )
    };
    Some(InputSet::new(old.map_tables(patch), None))
}
