//! Checking traces, by answering their queries again. Tracked work and tasks both do it here.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

use bytes::Bytes;

use super::observation::{Answer, Observation, Query, QueryKind, Trace};
use crate::changes::PathNormalizer;
use crate::error::{Error, Result};
use crate::find::{FileSet, Files};
use crate::parallel::threads::lock;
use crate::platform;
use crate::stamp::{FollowSymlinks, Row, Snapshot, StampTable, StoredStamps, walk};

/// One run's view of the file system.
pub struct Observer {
    pub normalizer: PathNormalizer,
    pub files: StampTable,
    pub outputs: StampTable,
    /// The normal paths of the programs that were found on `PATH`, whose stamps are in `files`.
    pub programs: Mutex<BTreeSet<Bytes>>,
    root_identity: OnceLock<Answer>,
    working_directory: OnceLock<Answer>,
}

/// What the caller knows better than the disk.
#[derive(Clone, Copy, Default)]
pub struct View<'a> {
    /// Hashed stamps of this run, whose files are not statted again.
    pub stamped: Option<&'a Snapshot>,
    pub is_hidden: Option<IsHidden<'a>>,
}

/// Tells the paths that count as absent, since they would be cleared before the work.
type IsHidden<'a> = &'a dyn Fn(&[u8]) -> bool;

impl<'a> View<'a> {
    pub fn hiding(is_hidden: IsHidden<'a>) -> View<'a> {
        View { stamped: None, is_hidden: Some(is_hidden) }
    }
}

/// How one observation stands now.
#[derive(Clone, Copy)]
pub struct Finding {
    pub holds: bool,
    pub now: Answer,
    /// Whether the query's path is known not to be a symlink.
    pub is_plain: bool,
}

impl Observer {
    /// `files` and `outputs` are the stamps that an earlier run stored.
    pub fn new(
        normalizer: &PathNormalizer,
        files: impl StoredStamps + 'static,
        outputs: Snapshot,
    ) -> Observer {
        let (root, epoch) = (normalizer.base(), normalizer.epoch());
        Observer {
            normalizer: normalizer.clone(),
            files: StampTable::new(root, epoch, FollowSymlinks::All, files),
            outputs: StampTable::new(root, epoch, FollowSymlinks::Never, outputs),
            programs: Mutex::default(),
            root_identity: OnceLock::new(),
            working_directory: OnceLock::new(),
        }
    }

    /// Finds out whether each of the sorted `observations` still holds. They may come from many
    /// traces: each distinct query is asked once, and the files are stamped in parallel.
    pub fn check<'o>(
        &self,
        observations: impl Iterator<Item = &'o Observation> + Clone,
        view: View,
    ) -> Vec<Finding> {
        let mut queries = Vec::from_iter(observations.clone().map(|seen| &seen.query));
        queries.dedup();
        let answers = self.answer_all(&queries, view);
        let mut index = 0;
        let finding_for = |seen: &Observation| {
            index += usize::from(*queries[index] != seen.query);
            let (now, is_plain) = answers[index];
            Finding { holds: now == seen.answer && now != Answer::Unknown, now, is_plain }
        };
        observations.map(finding_for).collect()
    }

    /// The trace of work that would make these sorted and distinct `queries` now.
    pub fn observe<'q>(&self, queries: impl Iterator<Item = &'q Query>, view: View) -> Trace {
        let queries = Vec::from_iter(queries);
        let answers = queries.iter().zip(self.answer_all(&queries, view));
        let observe =
            |(&query, (answer, _)): (&&Query, _)| Observation { query: query.clone(), answer };
        Trace::of_sorted(answers.map(observe).collect())
    }

    /// The trace of work that made these `observations`.
    pub fn to_trace(&self, mut observations: Vec<Observation>) -> Trace {
        let external = self.normalizer.external_dirs();
        if observations.iter().any(|seen| seen.query.ties_to_checkout(external)) {
            let identity = self.root_identity();
            observations.push(Observation::new(QueryKind::RootIdentity, Bytes::new(), identity));
        }
        observations.sort();
        observations.dedup();
        Trace::of_sorted(observations)
    }

    /// Each answer, with whether the query's path is known not to be a symlink.
    fn answer_all(&self, queries: &[&Query], view: View) -> Vec<(Answer, bool)> {
        let mut answers = Vec::with_capacity(queries.len());
        for alike in queries.chunk_by(|a, b| a.kind == b.kind) {
            let names = Vec::from_iter(alike.iter().map(|query| &query.name[..]));
            let each = |answer: &dyn Fn(&[u8]) -> Answer| {
                Vec::from_iter(names.iter().map(|name| (answer(name), false)))
            };
            answers.extend(match alike[0].kind {
                QueryKind::RootIdentity => each(&|_| self.root_identity()),
                QueryKind::WorkingDirectory => each(&|_| self.working_directory()),
                QueryKind::File => contents(&self.files, &names, view.stamped),
                QueryKind::Output => contents(&self.outputs, &names, None),
                kind @ (QueryKind::Exists
                | QueryKind::IsFile
                | QueryKind::IsDir
                | QueryKind::OutputDirectory) => self.files.stat_all(&names, |stamp| match stamp {
                    Some(it) => (kind.answer_for(it.stat.kind), it.symlink_digest == 0),
                    None => (Answer::Unknown, false),
                }),
                QueryKind::Program => each(&|name| self.program(platform::as_path(name))),
                QueryKind::Directive => each(&|_| Answer::Present),
                QueryKind::Listing => each(&|name| self.listing(name, view)),
                QueryKind::Variable => each(&|name| {
                    variable_answer(std::env::var_os(&*String::from_utf8_lossy(name)).as_deref())
                }),
            });
        }
        if let Some(is_hidden) = view.is_hidden {
            let all = queries.iter().zip(&mut answers);
            let hidden = all.filter(|(query, _)| query.path().is_some_and(is_hidden));
            hidden.for_each(|(_, answer)| *answer = (Answer::Absent, true));
        }
        answers
    }

    pub fn root_identity(&self) -> Answer {
        *self.root_identity.get_or_init(|| Answer::digest_of(&self.normalizer.root_identity()))
    }

    pub fn working_directory(&self) -> Answer {
        *self.working_directory.get_or_init(|| {
            let normal = self.normalizer.normalize(Path::new("."));
            normal.map_or(Answer::Unknown, |normal| Answer::digest_of(&normal))
        })
    }

    /// The path of the program `name` on `PATH`, and its normal path.
    pub fn find_program(&self, name: &Path) -> io::Result<(PathBuf, Bytes)> {
        let found = platform::find_program(name, |_| ())?;
        let normal = Bytes::from(self.normalizer.normalize(&found)?);
        lock(&self.programs).insert(normal.clone());
        Ok((found, normal))
    }

    fn program(&self, name: &Path) -> Answer {
        // A read list from a store must not reach a file of its choice in this way.
        if platform::has_directory(name) {
            return Answer::Unknown;
        }
        match self.find_program(name) {
            Ok((_, normal)) => contents(&self.files, &[&normal], None)[0].0,
            Err(error) => no_program_answer(&error),
        }
    }

    fn listing(&self, name: &[u8], view: View) -> Answer {
        let Some(files) = search_of(name) else { return Answer::Unknown };
        let found = files.find_from(self.normalizer.base());
        listing_answer(platform::as_bytes(files.start()), &files, found.as_ref(), view)
    }
}

fn contents(
    table: &StampTable,
    paths: &[&[u8]],
    stamped: Option<&Snapshot>,
) -> Vec<(Answer, bool)> {
    let stamped_row =
        |path: &[u8]| stamped.and_then(|it| Some(it.row(it.listed.paths.find(path)?)));
    let others = paths.iter().filter(|path| stamped_row(path).is_none()).collect();
    let scanned = table.scan(&others, None);
    let mut scanned = (0..others.len()).map(|index| scanned.row(index));
    let answer = |path: &&[u8]| {
        let answer_of = |row: Row| (Answer::of_row(path, &row), row.stamp.symlink_digest == 0);
        stamped_row(path).or_else(|| scanned.next()).map_or((Answer::Unknown, false), answer_of)
    };
    paths.iter().map(answer).collect()
}

/// The name of the query for `files`, whose start has the normal path `start`.
pub fn listing_name(start: &[u8], files: &Files) -> Bytes {
    [start, b"\0", &files.encoded_filter()].concat().into()
}

/// The search that [`listing_name`] named. A relative start is relative to the root.
pub fn search_of(name: &[u8]) -> Option<Files> {
    let (start, filter) = name.split_at(memchr::memchr(0, name)?);
    Files::with_encoded_filter(platform::as_path(start), &filter[1..])
}

/// The answer to a search from the normal path `start`. Its digest has the names relative to that
/// directory, so that it is the same however the directory is spelled.
pub fn listing_answer(
    start: &[u8],
    files: &Files,
    found: Result<&FileSet, &Error>,
    view: View,
) -> Answer {
    let is_start_absent = |error: &Error| error.path() == Some(files.start()) && error.is_absent();
    let found = match found {
        Ok(found) => found,
        Err(error) if is_start_absent(error) => return Answer::Absent,
        Err(_) => return Answer::Unknown,
    };
    let prefix = walk::prefix_of(platform::as_bytes(files.start()));
    let mut normal = walk::prefix_of(start);
    let start_bytes = normal.len();
    let mut hasher = blake3::Hasher::new();
    for path in found {
        let below = platform::as_path(&platform::as_bytes(path)[prefix.len()..]);
        let below = platform::slash_bytes(below);
        normal.truncate(start_bytes);
        normal.extend_from_slice(&below);
        if !view.is_hidden.is_some_and(|is_hidden| is_hidden(&normal)) {
            hasher.update(&below).update(b"\0");
        }
    }
    Answer::Digest(hasher.finalize().into())
}

pub fn no_program_answer(error: &io::Error) -> Answer {
    match error.kind() {
        io::ErrorKind::NotFound => Answer::Absent,
        io::ErrorKind::PermissionDenied => Answer::Present,
        _ => Answer::Unknown,
    }
}

pub fn variable_answer(value: Option<&OsStr>) -> Answer {
    value.map_or(Answer::Absent, |value| Answer::digest_of(value.as_encoded_bytes()))
}
