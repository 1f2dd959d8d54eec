//! Making a task's outputs exactly what an entry says, touching only what differs.

use std::fs;

use super::blobs::{self, Fault};
use super::bounds::Bounds;
use super::disk_store::BLOBS;
use super::entry::{self, Content, Node};
use super::look::Look;
use super::outputs::{self, Present};
use super::tree::{self, Flat};
use super::{Entry, Job, parents};
use crate::error::{Error, IoContext, Result};
use crate::platform::{self, FileKind};
use crate::stamp::{ByteList, Scanner, Snapshot, Stamp, Style, Table};

pub enum Failure {
    /// The entry cannot be used, so the task must run.
    Entry(Error),
    /// The outputs cannot be changed, which a run would find too.
    Outputs(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure::Outputs(error)
    }
}

/// Checks that an entry writes what the task declares, and nothing that it may not own.
pub fn check(job: &Job, entry: &Entry, recorded: &Snapshot) -> Result<ByteList> {
    let (spec, roots, mut bounds) = (job.spec, entry.roots(), Bounds::new(job.site));
    if let Some(lacking) = spec.outputs.iter().find(|key| entry::find(entry.nodes(), key).is_none())
    {
        return Err(spec.bad_output(lacking, "the cache entry lacks it"));
    }
    let replaced: ByteList =
        recorded.listed.paths.iter().filter(|key| spec.area_of(key).is_some()).collect();
    for root in roots.iter().filter(|root| spec.outputs.find(root).is_none()) {
        bounds.check_in_area(spec, root, &replaced)?;
    }
    match entry
        .nodes()
        .iter()
        .find(|node| node.content != Content::Dir && spec.inputs.takes(&node.path))
    {
        Some(node) => Err(spec.reads_own_output(&node.path)),
        None => Ok(roots),
    }
}

/// Restores an entry that has `roots`, and gives the stamps of the result. After a failure, what
/// it had made is gone again.
pub fn restore(
    job: &Job,
    look: &Look,
    entry: &Entry,
    roots: &ByteList,
) -> Result<Snapshot, Failure> {
    let present = Present::scan(job, &look.earlier_places(), &look.outputs, roots)?;
    let missing = present.clear_for(job, entry.nodes(), &look.recorded())?;
    look.home.journal().add(roots.iter().filter(|root| job.spec.outputs.find(root).is_none()));
    let dirs = tree::sorted(roots.iter().filter_map(|root| tree::parents(root).next_back()));
    parents::create(job, &dirs)?;
    let restored =
        create(job, &missing).and_then(|()| stamps_after(job, entry, roots, &present.snapshot));
    if restored.is_err() {
        outputs::take_back(job.site, roots, &missing);
        job.site.cache.store().drop_damaged_blobs(entry);
    }
    restored
}

fn create(job: &Job, nodes: &[&Node]) -> Result<(), Failure> {
    let (mut files, mut links) = (Vec::new(), Vec::new());
    for node in nodes {
        match &node.content {
            Content::Dir => {
                let dir = job.site.path_of(&node.path);
                let created =
                    crate::platform::hooks::step("mkdir", &dir).and_then(|()| fs::create_dir(&dir));
                created.cannot("restore", &dir).map_err(Failure::Entry)?;
            }
            Content::File { blob, is_executable } => {
                files.push(((&node.path, *is_executable), *blob))
            }
            Content::Link { target } => links.push((&node.path, target)),
        }
    }
    let store = job.site.cache.store();
    blobs::for_each(&files, |copier, (key, is_executable), blob| {
        let (from, to) = (store.path(BLOBS, &blob.hash), job.site.path_of(key));
        copier.copy(&from, &to, blob, *is_executable).map_err(|fault| match fault {
            Fault::Source(error) => {
                Failure::Entry(Error::io(&format!("restore {} from", to.display()), &from, error))
            }
            // As when a name is too long here, or differs from another only in case.
            Fault::Target(error) => Failure::Entry(Error::io("restore", &to, error)),
        })
    })?;
    // Last, so that nothing can be written through one.
    for (key, target) in links {
        let link = job.site.path_of(key);
        platform::symlink(platform::as_path(target), &link)
            .cannot("restore", &link)
            .map_err(Failure::Entry)?;
    }
    Ok(())
}

/// Stats the outputs, and takes their hashes from the entry. What was just written is young, so the
/// next look settles it by content.
fn stamps_after(
    job: &Job,
    entry: &Entry,
    roots: &ByteList,
    before: &Snapshot,
) -> Result<Snapshot, Failure> {
    let scanner =
        Scanner { style: Style::LastModified, has_history: false, ..job.site.output_scanner() };
    let (seen, before) = (scanner.scan(roots, None)?.snapshot, Flat::of(before));
    let complete = |table: &Table| {
        let stamps = table.iter().map(|(key, seen)| {
            let key = tree::place_of(key);
            match (before.get(key), entry::find(entry.nodes(), key)) {
                (Some(old), _) if old.stat_matches(&seen) => *old,
                (_, Some(Content::File { blob, .. })) if seen.stat.kind == FileKind::File => {
                    Stamp { hash: Some(blob.hash), young: true, ..seen }
                }
                _ => Stamp { young: seen.stat.has_ctime(), ..seen },
            }
        });
        Table::new(table.paths.clone(), stamps)
    };
    let below = seen.below.iter().map(|(index, table)| (*index, complete(table))).collect();
    let snapshot = Snapshot { style: Style::Hash, listed: complete(&seen.listed), below };

    let found = Flat::of(&snapshot).0;
    let matches = |(node, (key, stamp)): (&Node, &(&[u8], Stamp))| {
        node.path == *key && outputs::has_bytes(&node.content, stamp)
    };
    if found.len() != entry.nodes().len() || !entry.nodes().iter().zip(&found).all(matches) {
        let first = roots.iter().next().unwrap_or_default();
        return Err(Failure::Entry(job.spec.bad_output(first, "it changed while it was restored")));
    }
    Ok(snapshot)
}
