//! Answering stored queries again, many at a time.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::OnceLock;

use bytes::Bytes;

use super::observation::{Answer, Query, QueryKind};
use super::stamps::Stamps;
use crate::changes::{PathNormalizer, root_identity};
use crate::error::{Error, Result};
use crate::find::{FileSet, Files};
use crate::platform;
use crate::stamp::{ByteList, FollowSymlinks, OnUnreadable, Scanner, Snapshot, Stamp, Style, walk};

/// One run's view of the file system.
pub struct Observer {
    pub normalizer: PathNormalizer,
    pub files: Stamps,
    pub outputs: Stamps,
    root_identity: OnceLock<Answer>,
    working_directory: OnceLock<Answer>,
}

impl Observer {
    /// `files` and `outputs` are the stamps that an earlier run stored. They only save hashing a
    /// file again.
    pub fn new(normalizer: &PathNormalizer, files: Snapshot, outputs: Snapshot) -> Observer {
        Observer {
            normalizer: normalizer.clone(),
            files: Stamps::new(files, FollowSymlinks::All, normalizer.epoch()),
            outputs: Stamps::new(outputs, FollowSymlinks::Never, normalizer.epoch()),
            root_identity: OnceLock::new(),
            working_directory: OnceLock::new(),
        }
    }

    /// The present answer to each of `queries`, which are sorted and distinct.
    ///
    /// `known` holds hashed stamps of this run, whose files are not statted again.
    pub fn answer_all(&self, queries: &[&Query], known: Option<&Snapshot>) -> Vec<Answer> {
        let mut answers = Vec::with_capacity(queries.len());
        for alike in queries.chunk_by(|a, b| a.kind == b.kind) {
            let names = alike.iter().map(|query| &query.name[..]);
            match alike[0].kind {
                QueryKind::RootIdentity => answers.extend(names.map(|_| self.root_identity())),
                QueryKind::WorkingDirectory => {
                    answers.extend(names.map(|_| self.working_directory()));
                }
                QueryKind::File => answers.extend(self.contents(&self.files, names, known)),
                QueryKind::Output => answers.extend(self.contents(&self.outputs, names, None)),
                QueryKind::Exists | QueryKind::OutputDirectory => {
                    answers.extend(self.presence(&names.collect()));
                }
                QueryKind::Listing => answers.extend(names.map(|name| self.listing(name))),
                QueryKind::Variable => answers.extend(names.map(|name| {
                    variable_answer(std::env::var_os(&*String::from_utf8_lossy(name)).as_deref())
                })),
            }
        }
        answers
    }

    pub fn root_identity(&self) -> Answer {
        *self
            .root_identity
            .get_or_init(|| Answer::digest_of(&root_identity::here(&self.normalizer)))
    }

    pub fn working_directory(&self) -> Answer {
        *self.working_directory.get_or_init(|| {
            let normal = self.normalizer.normalize(Path::new("."));
            normal.map_or(Answer::Unknown, |normal| Answer::digest_of(&normal))
        })
    }

    fn contents<'p>(
        &self,
        stamps: &Stamps,
        paths: impl Iterator<Item = &'p [u8]> + Clone,
        known: Option<&Snapshot>,
    ) -> Vec<Answer> {
        let known_row =
            |path| known.and_then(|known| Some(known.row(known.listed.paths.find(path)?)));
        let unknown = paths.clone().filter(|path| known_row(path).is_none()).collect();
        let scanned = stamps.scan(self.normalizer.base(), &unknown, None);
        let mut scanned = (0..unknown.len()).map(|index| scanned.row(index));
        let answer = |path| {
            let row = known_row(path).or_else(|| scanned.next());
            row.map_or(Answer::Unknown, |row| Answer::of_row(path, &row))
        };
        paths.map(answer).collect()
    }

    fn presence(&self, paths: &ByteList) -> Vec<Answer> {
        let scanner = Scanner {
            on_unreadable: OnUnreadable::CountAsChanged,
            has_history: false,
            ..Scanner::new(self.normalizer.base(), Style::Exists)
        };
        let Ok(scan) = scanner.scan(paths, None) else { return vec![Answer::Unknown; paths.len()] };
        let answers = scan.snapshot.listed.iter().map(|(_, stamp)| match stamp.exists() {
            true if stamp == Stamp::unreadable() => Answer::Unknown,
            true => Answer::Present,
            false => Answer::Absent,
        });
        answers.collect()
    }

    fn listing(&self, name: &[u8]) -> Answer {
        match search_of(name) {
            Some(files) => listing_answer(&files, &files.find_from(self.normalizer.base())),
            None => Answer::Unknown,
        }
    }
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

/// The answer to a search. Its digest has the names relative to the searched directory, so that it
/// is the same however that directory is spelled.
pub fn listing_answer(files: &Files, found: &Result<FileSet>) -> Answer {
    let is_start_absent = |error: &Error| error.path() == Some(files.start()) && error.is_absent();
    let found = match found {
        Ok(found) => found,
        Err(error) if is_start_absent(error) => return Answer::Absent,
        Err(_) => return Answer::Unknown,
    };
    let prefix = walk::prefix_of(platform::as_bytes(files.start()));
    let mut hasher = blake3::Hasher::new();
    for path in found {
        let below = platform::as_path(&platform::as_bytes(path)[prefix.len()..]);
        hasher.update(&platform::slash_bytes(below)).update(b"\0");
    }
    Answer::Digest(hasher.finalize().into())
}

pub fn variable_answer(value: Option<&OsStr>) -> Answer {
    value.map_or(Answer::Absent, |value| Answer::digest_of(value.as_encoded_bytes()))
}
