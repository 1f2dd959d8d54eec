//! Writing a result to the store on disk, and a task's calls to the remote store.

use std::time::Duration;

use crate::error::Result;
use crate::store::lock::Sharing;
use crate::task::define::{self, CheckedTask, Project, TaskCache};
use crate::task::paths;
use crate::task::report::KeptLocal;
use crate::task::storage::entry::{Label, OutputNode};
use crate::task::storage::{
    BlobBatch, DiskStore, Entry, ExistingBlobs, Hash, ReadLists, Store, TaskState,
};
use crate::tracked_fs::reads::Trace;

/// The remote store, for a task whose level allows it. It only saves time, so each of its errors
/// becomes a warning.
#[derive(Clone, Copy)]
pub struct Remote<'a> {
    store: &'a dyn Store,
    cache: &'a TaskCache,
    task: &'a CheckedTask<'a>,
}

impl<'a> Remote<'a> {
    pub fn of(cache: &'a TaskCache, task: &'a CheckedTask) -> Option<Remote<'a>> {
        Some(Remote { store: cache.remote_for(task.level)?, cache, task })
    }

    /// Why a result stays out of this store. `cost` is how long its work takes, if that is known.
    pub fn kept_local(self, discovered: &Trace, cost: Option<Duration>) -> Option<KeptLocal> {
        let external = &self.cache.dir().settings().external_dirs;
        let outside =
            self.task.inputs.outside_root(external).or_else(|| discovered.outside_root(external));
        let is_quick = cost.is_some_and(|cost| cost < self.cache.0.threshold);
        let outside = outside.map(|path| KeptLocal::OutsideRoot(paths::to_path_buf(path)));
        outside.or(is_quick.then_some(KeptLocal::TooQuick))
    }

    /// The entry under `key`. Its blobs are then in the disk store.
    pub fn fetch(self, key: &Hash) -> Option<Entry> {
        let fetched = self.store.fetch(define::shared_key(self.task, key), self.cache.store());
        let entry = fetched.inspect_err(|error| self.cache.warn_of_remote(error)).ok()?;
        entry.inspect(|entry| self.cache.store().make_blobs_private(entry))
    }

    /// The blobs of `entry` must be in the disk store.
    fn publish(self, key: &Hash, entry: &Entry) {
        let key = define::shared_key(self.task, key);
        if let Err(error) = self.store.publish(key, entry, self.cache.store()) {
            self.cache.warn_of_remote(&error);
        }
    }
}

/// What storing a result takes, besides its task's state.
pub struct NewResult {
    pub nodes: Vec<OutputNode>,
    pub existing: ExistingBlobs,
    /// The read lists that the remote store has under the declared key.
    pub remote_lists: ReadLists,
}

impl NewResult {
    /// Stores the result on disk, and offers it to `remote`.
    pub fn store(
        &self,
        project: &Project,
        state: &TaskState,
        remote: Option<Remote>,
    ) -> Result<()> {
        let (cache, header) = (&project.cache, &state.header);
        let label = Label {
            id: header.id.clone(),
            key: header.key,
            cost: header.cost,
            messages: header.messages.clone(),
        };
        let entry = Entry::new(label, state.value.clone(), self.nodes.clone())?;
        let batch = BlobBatch::new(cache.store(), &entry);
        // Until the entry is written nothing refers to its blobs, and a collection would remove them.
        let (existing, _no_collection) = match batch.fits_one_write() {
            true => (ExistingBlobs::Replace, None),
            false => (
                self.existing,
                Some(cache.lock_if_writable(&cache.store().lock_path(), Sharing::Shared)??),
            ),
        };
        batch.add_files(existing, |path, _| project.absolute(path).into())?;
        batch.commit_with_entry(&header.key)?;
        let key = &define::declared_key(state);
        let lists = write_lists(cache.store(), key, &self.remote_lists, &entry, &state.discovered)?;
        let is_shared = |it: &Remote| it.kept_local(&state.discovered, Some(header.cost)).is_none();
        if let Some(remote) = remote.filter(is_shared) {
            remote.publish(&header.key, &entry);
            if let Some(lists) = lists {
                let lists = lists.shareable(project.normalizer().external_dirs());
                remote.publish(key, &lists.to_entry(&header.id, key, header.cost)?);
            }
        }
        Ok(())
    }
}

/// If the work of `entry` discovered inputs, adds their list to those under the declared `key`, and
/// gives them all.
pub fn write_lists(
    store: &DiskStore,
    key: &Hash,
    remote_lists: &ReadLists,
    entry: &Entry,
    discovered: &Trace,
) -> Result<Option<ReadLists>> {
    let label = &entry.label;
    if discovered.is_empty() {
        return Ok(None);
    }
    let on_disk = store.read_entry(key).ok().flatten();
    let on_disk = on_disk.and_then(|entry| ReadLists::in_entry(&entry, key).ok().flatten());
    let mut lists = ReadLists::of(discovered.queries());
    // Publishing replaces the remote lists, so those are carried along, or other checkouts would
    // miss.
    lists.extend(remote_lists);
    lists.extend(&on_disk.unwrap_or_default());
    store.write_entry(key, &lists.to_entry(&label.id, key, label.cost)?)?;
    Ok(Some(lists))
}
