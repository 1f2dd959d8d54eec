//! Finding the source that a reference names under another spelling.
//!
//! Say `app` imports `modules/lib/index.ts`, where `modules/lib` is a symlink to `lib`. A change
//! must spread from the source `lib/index.ts` to `app`, so the reference gets an edge to that
//! source too.

use std::collections::HashMap;

use crate::changes::ChangeReport;
use crate::platform::{self, Identity};

#[derive(Default)]
pub struct Aliases {
    /// The inode and the position of each source, sorted. It is made when it is first needed.
    by_inode: Option<Vec<(u64, usize)>>,
    known: HashMap<Vec<u8>, Vec<usize>>,
}

impl Aliases {
    /// The positions of the sources that are the file at `path`, which is itself no source.
    pub fn sources_at(&mut self, report: &ChangeReport, path: &[u8]) -> &[usize] {
        let absolute = |path| platform::join(report.normalizer().base(), path);
        self.known.entry(path.to_vec()).or_insert_with(|| {
            let Ok(stat) = platform::stat(&absolute(path)) else { return Vec::new() };
            let by_inode = self.by_inode.get_or_insert_with(|| inodes_of(report));
            let first = by_inode.partition_point(|(inode, _)| *inode < stat.inode);
            let alike = by_inode[first..].iter().take_while(|(inode, _)| *inode == stat.inode);
            // Two file systems can use one inode number.
            let identity = |path| Identity::of_target(&absolute(path)).ok();
            let is_same = |&position: &usize| {
                identity(path)
                    .is_some_and(|file| Some(file) == identity(report.files().paths.get(position)))
            };
            alike.map(|(_, position)| *position).filter(is_same).collect()
        })
    }
}

/// Most inodes are in the report's stamps, so few sources need a stat.
fn inodes_of(report: &ChangeReport) -> Vec<(u64, usize)> {
    let base = report.normalizer().base();
    let paths = &report.files().paths;
    let mut inodes: Vec<_> = (0..paths.len()).map(|position| (0, position)).collect();
    for stamped in report.stamped.iter().filter(|stamped| stamped.normalizer.base() == base) {
        let listed = &stamped.snapshot.listed;
        let pairs = paths.pair_with(&listed.paths).filter_map(|(ours, theirs)| ours.zip(theirs));
        pairs.for_each(|(position, index)| inodes[position].0 = listed.stamp(index).stat.inode);
    }
    inodes.retain(|(_, position)| report.is_checked(*position));
    for (inode, position) in inodes.iter_mut().filter(|(inode, _)| *inode == 0) {
        let stat = platform::stat(&platform::join(base, paths.get(*position)));
        *inode = stat.map_or(0, |stat| stat.inode);
    }
    inodes.sort_unstable();
    inodes
}
