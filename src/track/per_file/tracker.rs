//! The three calls that start a per-file run.

use std::path::Path;

use serde::{Serialize, de::DeserializeOwned};

use super::builder::PerFile;
use super::results::FileResults;
use super::run::run;
use super::workers::work_on_due;
use crate::error::{Error, Result};
use crate::stamp::Style;
use crate::store::{CacheStore, Kind};
use crate::tracked_fs::TrackedFs;
use crate::value;

impl PerFile {
    /// Runs `work` on each of `files` that changed, and gives the results of all.
    ///
    /// # Errors
    /// The closure's own errors are **in the results**, each with its file. A file that cannot be
    /// read is given to the closure in every run, and so is one whose result cannot be stored, with
    /// a warning. The call itself fails if the key does not serialise, if the store cannot be
    /// locked, or if there is a change and the store cannot be written.
    pub fn run<O, E>(
        &self,
        files: impl IntoIterator<Item: AsRef<Path>>,
        work: impl Fn(&Path) -> Result<O, E> + Sync,
    ) -> Result<FileResults<O, E>>
    where
        O: Serialize + DeserializeOwned + Send,
        E: Send,
    {
        run(self, Kind::PerFile, files, |run, locked| {
            work_on_due(run, locked, |index| run.work_on(index, &work))
        })
    }

    /// As [`run`](PerFile::run), for work that reads or writes more than its own file. It does that
    /// through a [`TrackedFs`], and runs again when the file, something else that it read, or one
    /// of its outputs changes.
    ///
    /// The outputs of a file that is no longer given are removed before any work, and those that
    /// the work no longer makes are removed after it. With no change it costs one stat for each
    /// distinct path, however many files read it.
    ///
    /// Files are worked on in no fixed order. So if the work on one reads what the work on another
    /// writes, it may see the old content, and is put right only in the next run. Give such steps a
    /// store each, and run them in turn.
    ///
    /// ```
    /// # let temp = tempfile::tempdir()?;
    /// # let project = temp.path();
    /// # let cache = restamp::CacheDir::new(project, ".cache")?;
    /// use restamp::{Files, PerFile};
    /// use std::io;
    ///
    /// std::fs::write(project.join("frame.txt"), "<p>{}</p>")?;
    /// std::fs::write(project.join("a.md"), "hello")?;
    /// let build = || {
    ///     let pages = Files::new(project).include("*.md").find()?;
    ///     PerFile::new(&cache.store("site")).run_tracked(&pages, |page, fs| -> io::Result<_> {
    ///         let frame = fs.read_to_string(project.join("frame.txt"))?;
    ///         fs.write(page.with_extension("html"), frame.replace("{}", &fs.read_to_string(page)?))
    ///     })
    /// };
    /// assert_eq!((build()?.ran(), build()?.ran()), (1, 0));
    ///
    /// std::fs::remove_file(project.join("a.md"))?;
    /// build()?.into_values()?;
    /// assert!(!project.join("a.html").exists());
    /// # Ok::<(), io::Error>(())
    /// ```
    ///
    /// # Errors
    /// As `run`. It also fails if a former output cannot be removed, and with
    /// [`ErrorKind::Conflict`](crate::ErrorKind::Conflict) if two files have the same output.
    pub fn run_tracked<O, E>(
        &self,
        files: impl IntoIterator<Item: AsRef<Path>>,
        work: impl Fn(&Path, &TrackedFs) -> Result<O, E> + Sync,
    ) -> Result<FileResults<O, E>>
    where
        O: Serialize + DeserializeOwned + Send,
        E: Send,
    {
        run(self, Kind::TrackedPerFile, files, |run, locked| {
            work_on_due(run, locked, |index| run.track_work_on(index, &work))
        })
    }
}

/// Runs `work`, or skips it and gives its last result. It is skipped if its key, all that it read
/// and all that it wrote are as they were after that run. It is [`cached`](crate::cached) for work
/// on files.
///
/// The work reads and writes through a [`TrackedFs`]. `key` is anything else that the result
/// depends on, such as settings and your tool's version. An output that the work no longer makes is
/// removed.
///
/// A hit costs one stat for each file that the work read or wrote, and a walk for each search.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let project = temp.path();
/// # let cache = restamp::CacheDir::new(project, ".cache")?;
/// # std::fs::create_dir(project.join("parts"))?;
/// use restamp::Files;
/// use std::io;
///
/// let bundle = || {
///     restamp::tracked(&cache.store("bundle"), "bundler 1.0", |fs| -> io::Result<_> {
///         let parts = fs.find(&Files::new(project.join("parts")).include("*.css"))?;
///         let texts: io::Result<String> = parts.iter().map(|part| fs.read_to_string(part)).collect();
///         fs.write(project.join("dist/all.css"), texts?)?;
///         Ok(parts.len())
///     })
/// };
/// assert_eq!(bundle()?, 0);
/// std::fs::write(project.join("parts/a.css"), "a {}")?;
/// assert_eq!(bundle()?, 1);
/// assert_eq!(std::fs::read_to_string(project.join("dist/all.css"))?, "a {}");
/// # Ok::<(), io::Error>(())
/// ```
///
/// # Errors
/// The closure's own, which is never cached; a key or result that does not serialise; a former
/// output that cannot be removed; or a [lock](CacheStore) that cannot be had. A cache that cannot
/// be written is only a warning.
pub fn tracked<O, E>(
    store: &CacheStore,
    key: impl Serialize,
    work: impl FnOnce(&TrackedFs) -> std::result::Result<O, E>,
) -> std::result::Result<O, E>
where
    O: Serialize + DeserializeOwned,
    E: From<Error>,
{
    // This is a per-file run on one source with an empty path.
    let options =
        PerFile { style: Style::Exists, key: value::key_digest(&key), ..PerFile::new(store) };
    let results = run(&options, Kind::Tracked, [""], |run, _| match run.due.first() {
        Some(&only) => Ok(vec![run.track_work_on(only, |_, fs| work(fs))?]),
        None => Ok(Vec::new()),
    })?;
    Ok(results.into_values()?.swap_remove(0))
}
