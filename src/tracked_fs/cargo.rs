//! Telling Cargo what the tracked work of a build script read.
//!
//! Cargo reruns a script if a path that it named is absent, or is newer than the script's last
//! start. For a file it goes by the time of what the path leads to. For a directory it takes the
//! newest of all that is below, symlinks included, and passes over a symlink that leads nowhere.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{env, fs};

use super::reads::{self, Answer, Observation, Query, QueryKind};
use super::stored::StoredTracking;
use crate::changes::PathNormalizer;
use crate::error::Result;
use crate::find::Files;
use crate::platform::{self, Routes};
use crate::store::{Access, CacheStore, Kind, names};

/// The lines that a build script must print for the tracked work in `store`. Print them after the
/// work, whether it ran or was skipped.
///
/// First come those that the work gave to [`TrackedFs::cargo`](crate::TrackedFs::cargo). Then
/// `rerun-if` lines make Cargo rerun the script when something changes that the work read, looked
/// for or searched. Left out are files in `OUT_DIR` or in an output directory, and the files that
/// [`run_tracked`](crate::PerFile::run_tracked) was given: name their directory yourself, so that
/// Cargo also notices a new one.
///
/// For an absent file, a line names a small directory that this makes in `OUT_DIR`. Where Cargo
/// cannot be told what was read, the script runs in every build, and a `cargo::warning` says why.
/// After work that failed or was not remembered, the script runs again too.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// let store = cache.store("native");
/// restamp::tracked(&store, (), |fs| {
///     fs.cargo(if fs.env("USE_ZLIB_NG").is_some() { "rustc-link-lib=z-ng" } else { "rustc-link-lib=z" })
/// })?;
/// let lines = "cargo::rustc-link-lib=z\ncargo::rerun-if-env-changed=USE_ZLIB_NG\n";
/// assert_eq!(restamp::cargo_directives(&store)?, lines);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
/// A [lock](CacheStore) that cannot be had.
#[doc(alias = "rerun-if-changed")]
pub fn cargo_directives(store: &CacheStore) -> Result<String> {
    let normalizer = PathNormalizer::of(store)?;
    let locked = store.open_as_any_of(&[Kind::Tracked, Kind::TrackedPerFile], Access::Read)?;
    let stored = locked.sections().filter(|_| !locked.is_unfinished());
    let Some(stored) = stored.and_then(|sections| StoredTracking::read(sections, &normalizer))
    else {
        return Ok(ALWAYS.to_owned());
    };
    let mut text = String::new();
    let by_source = stored.ids.iter().flat_map(|id| stored.traces.get(*id));
    for directive in by_source.filter_map(|seen| seen.query.directive()) {
        _ = writeln!(text, "{}", String::from_utf8_lossy(directive));
    }
    let observations = stored.traces.observations();
    let made = QueryKind::OutputDirectory.paths_in(observations.iter());
    let is_made = |query: &Query| {
        let mut above = platform::as_path(&query.name).ancestors();
        query.kind == QueryKind::File && above.any(|it| made.find(platform::as_bytes(it)).is_some())
    };
    let mut reruns = Reruns::new(normalizer.path_of(b"."));
    let read = observations.iter().filter(|it| it.answer == Answer::Unknown || !is_made(&it.query));
    read.for_each(|seen| reruns.add(seen, &normalizer));
    text.extend(reruns.lines);
    Ok(text)
}

/// Names a file that does not exist, for when Cargo cannot be told what was read.
const ALWAYS: &str = "cargo::rerun-if-changed=restamp-reruns-this-script\n";

struct Reruns {
    root: PathBuf,
    /// Its real path. There is none outside a build script.
    out_dir: Option<PathBuf>,
    routes: Routes,
    lines: BTreeSet<String>,
}

impl Reruns {
    fn new(root: PathBuf) -> Reruns {
        // The symlinks on the way to the root and `OUT_DIR` are Cargo's own, so it is not told.
        let mut routes = Routes::default();
        routes.follow_directory(&root);
        let out_dir = env::var_os("OUT_DIR").and_then(|dir| routes.follow_directory(dir.as_ref()));
        Reruns { root, out_dir, routes, lines: BTreeSet::new() }
    }

    fn add(&mut self, Observation { query, answer }: &Observation, normalizer: &PathNormalizer) {
        let path = normalizer.path_of(query.path().unwrap_or_default());
        match (query.kind, answer) {
            (_, Answer::Unknown) => _ = self.lines.insert(ALWAYS.to_owned()),
            (QueryKind::Variable, _) => {
                self.line("rerun-if-env-changed", platform::as_path(&query.name))
            }
            (QueryKind::File | QueryKind::Listing, Answer::Absent) => self.absence(&path),
            (QueryKind::File, _) => self.content(&path),
            (kind, _) if kind.is_lookup() && path.exists() => self.presence(&path),
            (kind, _) if kind.is_lookup() => self.absence(&path),
            (QueryKind::Listing, _) => {
                let search = reads::search_of(&query.name).map(|files| files.starting_at(&path));
                search.iter().flat_map(Files::deciding_paths).for_each(|it| self.any_change(&it));
            }
            (QueryKind::Program, _) => {
                self.line("rerun-if-env-changed", "PATH".as_ref());
                query.program_places().iter().for_each(|place| self.any_change(place));
            }
            _ => {}
        }
    }

    fn any_change(&mut self, path: &Path) {
        if path.exists() { self.content(path) } else { self.absence(path) }
    }

    /// Makes Cargo notice an edit at or below `path`, and a symlink on the way that is repointed.
    fn content(&mut self, path: &Path) {
        let mut symlinks = Vec::new();
        let real = self.routes.follow_even_if_absent(path, &mut |step| {
            let is_symlink = step.found.as_ref().is_ok_and(|found| found.is_symlink());
            // One such as `/lib` is never repointed, and Cargo would walk all that is behind it.
            if is_symlink && step.path.ancestors().count() > 2 {
                symlinks.push(step.path.to_owned());
            }
        });
        symlinks.retain(|symlink| !symlink.parent().is_some_and(|dir| self.is_in_out_dir(dir)));
        for symlink in &symlinks {
            // Cargo sees a symlink's own time only as it walks a directory.
            self.name(symlink.parent().filter(|_| !symlink.is_dir()).unwrap_or(symlink));
        }
        self.name(&real);
    }

    /// Makes Cargo notice that `path` goes. A directory such as `.git` keeps changing, so the line
    /// names a way that only passes through it.
    fn presence(&mut self, path: &Path) {
        let real = self.routes.follow_directory(path).filter(|real| real.is_dir());
        match real.and_then(|real| Some(relative(&real, &self.old_directory(None)?))) {
            Some(way_out) => self.line("rerun-if-changed", &path.join(way_out)),
            None => self.name(path),
        }
    }

    /// Makes Cargo notice that `path` comes. Naming it would rerun the script in every build.
    fn absence(&mut self, path: &Path) {
        let nearest = path.ancestors().find(|above| above.exists()).unwrap_or(path);
        if self.is_in_out_dir(nearest) {
            return;
        }
        match self.old_directory(Some(path)) {
            Some(dir) => self.line("rerun-if-changed", &dir),
            None if nearest.starts_with(&self.root) && nearest != self.root => self.name(nearest),
            None => self.name_in_vain(path, "Keep such a file in a subdirectory of the crate"),
        }
    }

    /// Makes a directory that looks old to Cargo, until the `target` of the symlink in it appears.
    fn old_directory(&self, target: Option<&Path>) -> Option<PathBuf> {
        // On Windows a symlink takes a privilege, and `..` is resolved without a look at the disk.
        let out_dir = self.out_dir.as_ref().filter(|_| cfg!(unix))?;
        let name = names::stem(&target.unwrap_or(Path::new("")).to_string_lossy());
        let dir = out_dir.join(name + names::DATA);
        fs::create_dir_all(&dir).ok()?;
        if let Some(target) = target {
            // The symlink is made anew, so that it is young even if its target arrives old.
            _ = platform::remove_file(&dir.join("link"));
            let moves_along = target.starts_with(&self.root) && dir.starts_with(&self.root);
            let target = if moves_along { relative(&dir, target) } else { target.to_owned() };
            platform::symlink(&target, &dir.join("link")).ok()?;
        }
        let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1);
        fs::File::open(&dir).and_then(|dir| dir.set_modified(long_ago)).ok().map(|()| dir)
    }

    fn name(&mut self, path: &Path) {
        let holds =
            |out_dir: &PathBuf| platform::canonical(path).is_ok_and(|it| out_dir.starts_with(it));
        if self.is_in_out_dir(path) {
            // Only the script writes there, and always after the time that Cargo compares with.
        } else if self.out_dir.as_ref().is_some_and(holds) {
            let advice = "It holds Cargo's own output. Search a subdirectory of it, or move the \
                          symlink that the script reads to one";
            self.name_in_vain(path, advice);
        } else {
            self.line("rerun-if-changed", path);
        }
    }

    /// Names a path that Cargo will always take for changed, and tells the script's author.
    fn name_in_vain(&mut self, path: &Path, advice: &str) {
        self.line("rerun-if-changed", path);
        if self.out_dir.is_some() {
            let cause =
                format!("this script runs in every build, since Cargo cannot watch {path:?}");
            self.lines.insert(format!("cargo::warning={cause}. {advice}\n"));
        }
    }

    fn is_in_out_dir(&self, path: &Path) -> bool {
        let holds =
            |out_dir: &PathBuf| platform::canonical(path).is_ok_and(|it| it.starts_with(out_dir));
        self.out_dir.as_ref().is_some_and(holds)
    }

    fn line(&mut self, directive: &str, name: &Path) {
        // A line break in a name would start a directive of its own.
        let name = name.to_str().filter(|name| !name.contains(['\n', '\r']));
        self.lines
            .insert(name.map_or(ALWAYS.to_owned(), |it| format!("cargo::{directive}={it}\n")));
    }
}

/// The way from the real directory `from` to `to`.
fn relative(from: &Path, to: &Path) -> PathBuf {
    let shared = from.iter().zip(to).take_while(|(a, b)| a == b).count();
    from.iter().skip(shared).map(|_| "..".as_ref()).chain(to.iter().skip(shared)).collect()
}
