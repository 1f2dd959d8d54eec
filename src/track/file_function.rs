use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::in_flight;
use crate::changes::{
    Cause, ChangeReport, Differ, FileList, PathNormalizer, Previous, StoredFiles, missing_in,
};
use crate::error::{Error, Result};
use crate::outputs::{ListedProof, Remover};
use crate::platform;
use crate::stamp::{FileTime, Snapshot, Style};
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
/// After the work, the outputs that it wrote are hashed in every style. That is the proof by which
/// [`clean`](FileFunction::clean) tells them from files of yours.
///
/// Outputs under the root move with the project. An output outside it does not: after the root or
/// the cache is moved or copied, every input counts as changed, and the old output is never
/// deleted.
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
#[derive(Clone, Debug)]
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

/// What the store knows of the last successful run, and of the failed ones since.
struct LastCall {
    inputs: Previous,
    outputs: Previous,
    /// It is `None` if the record is a miss.
    tail: Option<Tail>,
    /// The proof that the record holds beyond the stamps of its outputs, even if it is a miss.
    proof: Option<ListedProof>,
    /// All the recorded outputs, and those of them that belong to this project. If the record comes
    /// from a project in another location, those outside the root do not.
    all_outputs: FileList,
    own_outputs: FileList,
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
    /// A run that fails returns no outputs, so a file that such a run wrote last is never deleted.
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
        let last = self.load(&mut locked, normalizer);
        let list = differ.list(files, &last.inputs)?;
        let mut inputs = differ.diff(list, self.input_style, &last.inputs)?;
        let outputs = differ.diff(last.all_outputs.clone(), self.output_style, &last.outputs)?;

        // Work that redoes only the changed inputs must redo them all in these two cases.
        let is_relocated = last.own_outputs.len() < last.all_outputs.len();
        if last.tail.as_ref().is_some_and(|tail| tail.key != key) {
            inputs.report.modify_all(Cause::Key);
        } else if is_relocated {
            inputs.report.modify_all(Cause::Relocated);
        }
        let has_changes = inputs.report.has_changes() || outputs.report.has_changes();
        let is_up_to_date = !is_relocated && !has_changes && !locked.is_unfinished();
        if let Some(tail) = last.tail.as_ref().filter(|tail| is_up_to_date && tail.key == key) {
            let recovered = last.recover_proof(normalizer)?;
            let is_new = inputs.is_new || outputs.is_new || recovered.is_some();
            let files = [(&inputs.list, &inputs.snapshot), (&outputs.list, &outputs.snapshot)];
            let proof = last.proof.as_ref().or(recovered.as_ref());
            let sections = || sections_of(normalizer, files, tail, proof);
            in_flight::store_unchanged(&mut locked, is_new, sections)?;
            return Ok(tail.order.iter().map(|&at| outputs.list.path(at).to_owned()).collect());
        }

        let proof = last.best_proof(normalizer)?;
        let before = proof.restamp(normalizer.base(), &outputs.snapshot)?;
        let mut modified = [&inputs, &outputs].map(|diff| diff.report.modified().to_list());
        let scratch = locked.scratch_file();
        let (start, made) =
            in_flight::work_on(&mut locked, &mut inputs, &mut modified, |inputs| {
                (FileTime::now(scratch.as_deref()), work(inputs, &outputs.report))
            })?;
        let made = made?;

        let made_list = FileList::new(normalizer, &made)?;
        let stale = last.own_outputs.select(missing_in(&last.own_outputs.paths, &made_list.paths));
        if self.removes_stale_outputs && !stale.paths.is_empty() {
            // A directory that is half removed would look whole under `Style::Exists`.
            modified[1] = modified[1].union(&stale);
            in_flight::mark(&mut locked, &modified)?;
            let mut remover = last.remover(normalizer);
            remover.respell(&stale.paths, &made_list.paths)?;
            remover.spared.add_trees(inputs.list.paths.clone());
            remover.spared.add_trees(made_list.paths.clone());
            proof.remove(&mut remover, &stale)?;
        }
        let scanner = differ.scanner(self.output_style);
        let snapshot = scanner.scan(&made_list.paths, Some(&outputs.snapshot))?.snapshot;
        let after = before.restamp(normalizer.base(), &snapshot)?;
        let proof = proof.next(normalizer.base(), &before, start, &after);
        let proof = Some(&proof).filter(|proof| **proof != ListedProof::implied_by(&snapshot));
        let tail = Tail { key, order: made_list.indices_of(normalizer, &made)? };
        let files = [(&inputs.list, &inputs.snapshot), (&made_list, &snapshot)];
        locked.commit(sections_of(normalizer, files, &tail, proof))?;
        Ok(made)
    }

    /// Deletes the outputs that the last successful run returned, and forgets that run. Returns the
    /// paths that it deleted.
    ///
    /// In every style it deletes only what the work left. A file that someone has edited or
    /// replaced stays, with a warning. A directory goes file by file, and then only if it is empty.
    /// It never deletes an output that is also an input, lies in one or holds one, nor one that
    /// holds the root or the cache. If it fails halfway, the next run has every input as changed.
    ///
    /// # Errors
    /// If the store cannot be locked or written, or an output cannot be removed.
    pub fn clean(&self) -> Result<Vec<PathBuf>> {
        let normalizer = PathNormalizer::of(&self.store)?;
        let mut locked = self.store.open(Kind::FileFunction, Access::Write)?;
        let last = self.load(&mut locked, &normalizer);
        if !last.own_outputs.paths.is_empty() {
            let all = [&last.inputs, &last.outputs]
                .map(|previous| previous.list(&normalizer).union(&previous.in_flight));
            // Cleaning is what a user does about a full disk, so it must work on one.
            if let Err(error) = in_flight::mark(&mut locked, &all) {
                locked.do_without_mark(&error);
            }
        }
        let proof = last.best_proof(&normalizer)?;
        let removed = proof.remove(&mut last.remover(&normalizer), &last.own_outputs)?;
        locked.clear()?;
        Ok(removed)
    }

    fn load(&self, locked: &mut LockedRecord, normalizer: &PathNormalizer) -> LastCall {
        let ([mut inputs, mut outputs], rest) =
            in_flight::load(locked, normalizer, [self.input_style, self.output_style]);
        let all_outputs = outputs.list(normalizer);
        let tail = rest.first().and_then(|tail| record::unpack::<Tail>(tail));
        let tail = tail.filter(|tail| tail.order.iter().all(|&index| index < all_outputs.len()));
        if outputs.stored.is_some() && tail.is_none() {
            locked.reject(Miss::Damaged, "its outputs do not decode");
            inputs.miss = locked.miss();
            outputs.miss = locked.miss();
        }
        let tail = tail.filter(|_| locked.miss().is_none());
        // The root identity is a single section, and a proof has several.
        let proof = rest.get(1..).filter(|after_tail| after_tail.len() > 1);
        let proof = proof.and_then(|mut sections| ListedProof::read(&mut sections));
        let here = normalizer.root_identity_for(&all_outputs.paths);
        let own_outputs = match here.is_none_or(|here| rest.last() == Some(&here)) {
            true => all_outputs.clone(),
            false => all_outputs.filter(|path| !platform::is_absolute(path)),
        };
        LastCall { inputs, outputs, tail, proof, all_outputs, own_outputs }
    }
}

impl LastCall {
    fn recover_proof(&self, normalizer: &PathNormalizer) -> Result<Option<ListedProof>> {
        let without_proof = self.outputs.stored.as_ref().filter(|_| self.proof.is_none());
        without_proof
            .map_or(Ok(None), |stored| ListedProof::recover(normalizer.base(), &stored.snapshot))
    }

    fn best_proof(&self, normalizer: &PathNormalizer) -> Result<ListedProof> {
        let none = Snapshot::empty(Style::Exists);
        let stamps = self.outputs.stored.as_ref().map_or(&none, |stored| &stored.snapshot);
        let proof = self.proof.clone().or(self.recover_proof(normalizer)?);
        Ok(proof.unwrap_or_else(|| ListedProof::implied_by(stamps)))
    }

    /// A remover that spares the inputs of these runs.
    fn remover(&self, normalizer: &PathNormalizer) -> Remover {
        let mut remover = Remover::new(normalizer);
        remover.spared.add_trees(self.inputs.in_flight.paths.clone());
        remover.spared.add_trees(self.inputs.paths());
        remover
    }
}

fn sections_of(
    normalizer: &PathNormalizer,
    files: [(&FileList, &Snapshot); 2],
    tail: &Tail,
    proof: Option<&ListedProof>,
) -> Vec<Bytes> {
    let mut sections = Vec::new();
    for (list, snapshot) in files {
        StoredFiles::write(list, snapshot, &mut sections);
    }
    sections.push(record::pack(tail));
    proof.inspect(|proof| proof.write(&mut sections));
    let [_, (outputs, _)] = files;
    sections.extend(normalizer.root_identity_for(&outputs.paths));
    sections
}
