use std::fmt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::Serialize;

use super::remove_outputs::Protected;
use super::{in_flight, root_identity};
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
/// Outputs under the root move with the project. One outside it does not: once the root or the cache
/// is moved or copied, the work runs again, and the old output is never deleted.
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

/// What the record holds after its inputs and outputs: the key, and the outputs' indices in the
/// order in which the work returned them.
type Tail = ([u8; 32], Vec<usize>);

impl FileFunction {
    /// Stamps inputs by [`Style::LastModified`] and outputs by [`Style::Exists`], and has no key.
    ///
    /// Those are sbt's defaults. With [`Style::Hash`] for both, a touch or a fresh checkout is no
    /// change, and an input whose time was put back or an edited output is one.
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
    /// A run that fails returns no outputs, so what only it wrote is not known. Its inputs are:
    /// those that have left the list since are in the next report's [`removed`](ChangeReport::removed).
    pub fn remove_stale_outputs(self, remove: bool) -> FileFunction {
        FileFunction { removes_stale_outputs: remove, ..self }
    }

    /// Runs `work` if the key, an input or an output changed. Gives its outputs, new or remembered.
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

        match tail {
            Some((last_key, _)) if last_key != key => {
                inputs.report = inputs.report.all_modified(Cause::Key)
            }
            Some(tail)
                if owns_all
                    && !(locked.is_unfinished()
                        || inputs.report.has_changes()
                        || outputs.report.has_changes()) =>
            {
                let sections = || {
                    sections_of(
                        normalizer,
                        [(&inputs.list, &inputs.snapshot), (&outputs.list, &outputs.snapshot)],
                        &tail,
                    )
                };
                in_flight::store_unchanged(&mut locked, inputs.is_new || outputs.is_new, sections)?;
                return Ok(tail
                    .1
                    .iter()
                    .map(|&index| outputs.list.path(index).to_owned())
                    .collect());
            }
            _ => {}
        }
        let modified =
            &mut [inputs.report.modified().to_list(), outputs.report.modified().to_list()];
        let made =
            in_flight::work_on_inputs(&mut locked, &differ, &mut inputs, modified, |inputs| {
                work(&inputs.report, &outputs.report)
            })?;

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
        let tail = (key, made_list.indices_of(normalizer, &made)?);
        locked.commit(sections_of(
            normalizer,
            [(&inputs.list, &inputs.snapshot), (&made_list, &snapshot)],
            &tail,
        ))?;
        Ok(made)
    }

    /// Deletes the outputs that the last successful run returned, and forgets that run. Gives the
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
        let tail = tail.filter(|(_, order)| order.iter().all(|&index| index < outputs));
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

/// The recorded outputs, less those outside the root if they were recorded elsewhere.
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
