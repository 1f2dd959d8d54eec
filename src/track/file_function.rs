use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::in_flight;
use super::remove_outputs::Protected;
use crate::changes::root_identity;
use crate::changes::{
    Cause, ChangeReport, Differ, FileList, PathNormalizer, Previous, StoredFiles,
};
use crate::error::{Error, Result};
use crate::platform;
use crate::stamp::{Snapshot, Style};
use crate::store::{Access, CacheStore, Kind, LockedRecord, Miss, record};
use crate::value::{self, ValueError};

/// Work that makes output files from input files, and is skipped while neither has changed.
///
/// The closure gets a report on the inputs, and one on the outputs that it returned last time. It
/// returns **all** its outputs, not only those that it made again. It runs the first time, even
/// with no inputs, and after any run that failed.
///
/// A skipped run costs one stat for each input and output. An input that the work itself writes
/// counts as changed next time: for that job use [`PerFile`](crate::PerFile).
///
/// Outputs under the root move with the project. An output outside it does not: after the root or
/// the cache is moved or copied, the work runs again, and the old output is never deleted.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// # let source = temp.path().join("page.md");
/// use restamp::{FileFunction, Style};
/// use std::{fs, io};
///
/// fs::write(&source, "hello")?;
/// let mut runs = 0;
/// for _ in 0..2 {
///     let render = FileFunction::new(&cache.store("render")).inputs(Style::Hash).key("theme 1");
///     let pages = render.run([&source], |inputs, outputs| -> io::Result<_> {
///         runs += 1;
///         let mut pages = Vec::new();
///         for source in inputs.checked() {
///             let page = source.with_extension("html");
///             if inputs.changed().contains(source) || outputs.modified().contains(&page) {
///                 fs::write(&page, format!("<p>{}</p>", fs::read_to_string(source)?))?;
///             }
///             pages.push(page);
///         }
///         Ok(pages)
///     })?;
///     assert_eq!(pages, [source.with_extension("html")]);
/// }
/// assert_eq!(runs, 1);
/// # Ok::<(), io::Error>(())
/// ```
#[derive(Clone)]
#[must_use = "call `run` to do the work"]
pub struct FileFunction {
    store: CacheStore,
    input_style: Style,
    output_style: Style,
    key: Result<[u8; 32], ValueError>,
    removes_stale_outputs: bool,
}

/// What the record holds after its inputs and outputs.
#[derive(Serialize, Deserialize)]
struct Tail {
    key: [u8; 32],
    /// The outputs' indices, in the order in which the work returned them.
    order: Vec<usize>,
}

impl FileFunction {
    /// Stamps inputs by [`Style::LastModified`] and outputs by [`Style::Exists`], and has no key.
    ///
    /// Those are sbt's defaults. With [`Style::Hash`] for both, a touch or a fresh checkout is no
    /// change, while an edited output, or an edited input whose time was put back, is a change.
    pub fn new(store: &CacheStore) -> FileFunction {
        FileFunction {
            store: store.clone(),
            input_style: Style::LastModified,
            output_style: Style::Exists,
            key: Ok([0; 32]),
            removes_stale_outputs: false,
        }
    }

    /// What counts as a change to an input.
    pub fn inputs(self, style: Style) -> FileFunction {
        FileFunction { input_style: style, ..self }
    }

    /// What counts as a change to an output.
    pub fn outputs(self, style: Style) -> FileFunction {
        FileFunction { output_style: style, ..self }
    }

    /// Anything else that the outputs depend on, such as settings and your tool's version. A new
    /// key makes every input modified. Each call adds to the key.
    pub fn key(self, key: impl Serialize) -> FileFunction {
        FileFunction { key: self.key.and_then(|so_far| value::extend_key(so_far, &key)), ..self }
    }

    /// Whether a successful run deletes the outputs that the last one returned and it does not.
    /// Off by default. It spares what [`clean`](FileFunction::clean) spares, and the new outputs.
    ///
    /// A run that fails returns no outputs, so a file that only such a run wrote is never deleted.
    /// To clean up after it yourself, use the next report's [`removed`](ChangeReport::removed),
    /// which includes the failed run's inputs that have left the list since.
    pub fn remove_stale_outputs(self, remove: bool) -> FileFunction {
        FileFunction { removes_stale_outputs: remove, ..self }
    }

    /// Runs `work` if the key, an input or an output changed. Returns the outputs of this run, or
    /// of the last one if the work was skipped.
    ///
    /// # Errors
    /// The closure's own; a key that does not serialise; a file that cannot be examined, read or
    /// removed; or a store that cannot be locked, or on a change cannot be written.
    #[doc(alias = "cached")]
    pub fn run<E: From<Error>>(
        &self,
        files: impl IntoIterator<Item: AsRef<Path>>,
        work: impl FnOnce(&ChangeReport, &ChangeReport) -> Result<Vec<PathBuf>, E>,
    ) -> Result<Vec<PathBuf>, E> {
        let differ = Differ::new(&self.store)?;
        let normalizer = &differ.normalizer;
        let mut locked = self.store.open(Kind::FileFunction, Access::Write)?;
        let key = self.key.clone().map_err(|cause| locked.value_error("use the key for", cause))?;
        let ([previous_inputs, previous_outputs], tail) = self.load(&mut locked, normalizer);
        let last_outputs = all_of(&previous_outputs, normalizer);
        let own_outputs = own(&last_outputs, &locked, normalizer);
        let owns_all = own_outputs.len() == last_outputs.len();
        let list = differ.list_again(files, &previous_inputs)?;
        let mut inputs = differ.diff(list, self.input_style, &previous_inputs)?;
        let outputs = differ.diff(last_outputs, self.output_style, &previous_outputs)?;

        if tail.as_ref().is_some_and(|tail| tail.key != key) {
            inputs.report = inputs.report.all_modified(Cause::Key);
        }
        let has_changes = inputs.report.has_changes() || outputs.report.has_changes();
        let is_up_to_date = owns_all && !has_changes && !locked.is_unfinished();
        if let Some(tail) = tail.filter(|tail| is_up_to_date && tail.key == key) {
            let files = [(&inputs.list, &inputs.snapshot), (&outputs.list, &outputs.snapshot)];
            let sections = || sections_of(normalizer, files, &tail);
            in_flight::store_unchanged(&mut locked, inputs.is_new || outputs.is_new, sections)?;
            return Ok(tail.order.iter().map(|&at| outputs.list.path(at).to_owned()).collect());
        }

        let mut modified = [&inputs, &outputs].map(|diff| diff.report.modified().to_list());
        in_flight::mark(&mut locked, &modified)?;
        let outcome =
            panic::catch_unwind(AssertUnwindSafe(|| work(&inputs.report, &outputs.report)));
        in_flight::recheck_inputs(&mut locked, &differ, &mut inputs, &mut modified);
        let made = outcome.unwrap_or_else(|panic| panic::resume_unwind(panic))?;

        let made_list = differ.list(&made)?;
        let stale = own_outputs.without(&made_list);
        if self.removes_stale_outputs && !stale.paths.is_empty() {
            let mut protected = Protected::new(normalizer);
            protected.add_previous(&previous_inputs);
            protected.add_snapshot(&inputs.snapshot);
            protected.add_paths(made_list.paths.iter());
            protected.remove_others(&stale)?;
        }
        let snapshot = differ
            .scanner(self.output_style)
            .scan(&made_list.paths, Some(&outputs.snapshot))?
            .snapshot;
        let tail = Tail { key, order: made_list.indices_of(normalizer, &made)? };
        locked.commit(sections_of(
            normalizer,
            [(&inputs.list, &inputs.snapshot), (&made_list, &snapshot)],
            &tail,
        ))?;
        Ok(made)
    }

    /// Deletes the outputs that the last successful run returned, and forgets that run. Returns the
    /// paths that it deleted.
    ///
    /// A directory goes with all that is in it. It never deletes an output that is also an input,
    /// lies in one or holds one, nor one that holds the root or the cache.
    ///
    /// # Errors
    /// If the store cannot be locked or written, or an output cannot be removed.
    pub fn clean(&self) -> Result<Vec<PathBuf>> {
        let normalizer = PathNormalizer::of(&self.store)?;
        let mut locked = self.store.open(Kind::FileFunction, Access::Write)?;
        let ([inputs, outputs], _) = self.load(&mut locked, &normalizer);
        let mut protected = Protected::new(&normalizer);
        protected.add_previous(&inputs);
        let removed =
            protected.remove_others(&own(&all_of(&outputs, &normalizer), &locked, &normalizer))?;
        locked.clear()?;
        Ok(removed)
    }

    fn load(
        &self,
        locked: &mut LockedRecord,
        normalizer: &PathNormalizer,
    ) -> ([Previous; 2], Option<Tail>) {
        let (mut previous_lists, rest) =
            in_flight::load(locked, normalizer, [self.input_style, self.output_style]);
        let outputs =
            previous_lists[1].stored.as_ref().map_or(0, |stored| stored.snapshot.listed.len());
        let tail = rest.as_ref().and_then(|rest| record::unpack::<Tail>(rest.first()?));
        let tail = tail.filter(|tail| tail.order.iter().all(|&index| index < outputs));
        if rest.is_some() && tail.is_none() {
            locked.reject(Miss::Damaged, "its outputs do not decode");
            previous_lists.iter_mut().for_each(|previous| previous.miss = locked.miss());
        }
        (previous_lists, tail)
    }
}

fn all_of(previous: &Previous, normalizer: &PathNormalizer) -> FileList {
    previous.stored.as_ref().map(|stored| stored.load(normalizer)).unwrap_or_default()
}

/// The recorded outputs that belong to this project. If the record comes from a project in another
/// location, those outside the root do not.
fn own(outputs: &FileList, locked: &LockedRecord, normalizer: &PathNormalizer) -> FileList {
    let recorded = locked.sections_even_if_miss().and_then(<[_]>::last);
    if root_identity::of(&outputs.paths, normalizer).is_none_or(|here| recorded == Some(&here)) {
        return outputs.clone();
    }
    outputs.select(
        (0..outputs.len()).filter(|&index| !platform::is_absolute(outputs.paths.get(index))),
    )
}

fn sections_of(
    normalizer: &PathNormalizer,
    files: [(&FileList, &Snapshot); 2],
    tail: &Tail,
) -> Vec<Bytes> {
    let mut sections = Vec::new();
    for (list, snapshot) in files {
        StoredFiles::write(list, snapshot, &mut sections);
    }
    sections.push(record::pack(tail));
    let [_, (outputs, _)] = files;
    sections.extend(root_identity::of(&outputs.paths, normalizer));
    sections
}

impl fmt::Debug for FileFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileFunction")
            .field("store", &self.store)
            .field("inputs", &self.input_style)
            .field("outputs", &self.output_style)
            .field("remove_stale_outputs", &self.removes_stale_outputs)
            .finish_non_exhaustive()
    }
}
