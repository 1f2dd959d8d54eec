//! Answering lookups: stamping the files, checking the traces of their results, and choosing.

use std::cell::{LazyCell, OnceCell};
use std::collections::HashMap;
use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use super::entry::{self, ENTRIES, Fact, KeyDigest, NO_KEY, Payload, UseTime};
use super::given_file::{Expected, GivenFile};
use super::miss::{Lookup, Miss};
use super::storage::CheckoutStamps;
use crate::changes::{Cause, PathNormalizer};
use crate::parallel::threads;
use crate::platform::{self, Cursor, Stat};
use crate::stamp::{self, ByteList, FollowSymlinks, OnUnreadable, Row};
use crate::stamp::{Scanner, Snapshot, Stamp, Style, Table};
use crate::store::log::Maps;
use crate::store::{self, record};
use crate::tracked_fs::RerunCause;
use crate::tracked_fs::reads::{Answer, Observation, Observer, QueryKind, ReadLog};
use crate::tracked_fs::reads::{Trace, View, WorkStart};
use crate::value;

const FILES_PER_JOB: usize = 256;
const NO_TRACE: Payload = Payload::Inline(&[]);

/// The files and keys of one call, in the order given.
pub struct Requests<P> {
    pub given: Vec<P>,
    /// The normal paths. One is empty, and so names no file, if its request has no normal path.
    pub paths: ByteList,
    pub keys: Vec<KeyDigest>,
    /// For one request, the hash of the bytes that stand for the file.
    pub buffer: Option<[u8; 32]>,
}

/// One call's search.
pub struct Search<'a> {
    pub normalizer: &'a PathNormalizer,
    pub stamps: &'a CheckoutStamps,
    pub is_forced: bool,
    /// The tracked work that this call is part of. It depends on all that the answers do.
    pub outer: Option<Arc<ReadLog>>,
    pub now: UseTime,
    pub observer: OnceCell<Arc<Observer>>,
}

/// The trace and the value of the only result that a file can have.
type Guess<'a> = Option<[Payload<'a>; 2]>;

/// For each trace that was checked, why it no longer holds, if it does not.
type Verdicts<'a> = HashMap<Payload<'a>, Option<RerunCause>>;

/// A file that needed a closer look.
struct ExaminedFile {
    path: Bytes,
    entry: Bytes,
    stamp: Stamp,
    content: Answer,
    is_buffer: bool,
}

impl Search<'_> {
    pub fn answer<T, P>(&self, requests: &Requests<P>) -> Vec<Lookup<T>>
    where
        T: Serialize + DeserializeOwned,
        P: AsRef<Path>,
    {
        let Requests { given, paths, keys, buffer } = requests;
        let (storage, saved) = (&self.stamps.storage, self.stamps.storage.saved());
        let may_guess = buffer.is_none() && !self.is_forced && self.outer.is_none();
        let guesses = self.guess_all(&saved, paths, keys, may_guess);
        let guesses = || guesses.iter().flatten().enumerate();
        let doubtful = Vec::from_iter(guesses().filter(|it| it.1.is_none()).map(|it| it.0));
        let examined = self.examine_all(paths, &doubtful, *buffer);

        let guessed = guesses().filter_map(|(_, guess)| guess.map(|[trace, _]| trace));
        let others = examined.iter().zip(&doubtful).flat_map(|(file, &index)| {
            entry::candidates(&file.entry, file.content, &keys[index], self.now)
                .map(|it| it.0.trace)
        });
        let verdicts = self.check(guessed.chain(others));
        let mut young = self.store_new_stamps();
        young.extend(examined.iter().filter(|it| it.stamp.young).map(|it| it.stamp.stat));

        let start = LazyCell::new(|| storage.work_start(self.normalizer, &young));
        let mut examined = examined.iter();
        let mut lookups = Vec::with_capacity(given.len());
        lookups.extend(guesses().map(|(index, guess)| {
            let file = match guess.map(|parts| self.value_of(parts, &verdicts)) {
                Some(Ok(value)) => return Lookup::Hit(value),
                Some(Err(_)) => {
                    // Only the guess's own stamp was confirmed. A later frame may bring an older one.
                    let entry = saved[ENTRIES].sorted(paths.get(index)).unwrap_or_default().1;
                    let entry = Bytes::copy_from_slice(entry);
                    let stamp = entry::recent_stamp(&entry, &self.stamps.checkout, self.now);
                    &ExaminedFile::new(paths.share(index), entry, stamp.unwrap_or_default(), None)
                }
                None => examined.next().expect("each file without a guess was examined"),
            };
            match self.choose(file, &keys[index], &verdicts) {
                Ok(value) => Lookup::Hit(value),
                Err(cause) => self.miss(given[index].as_ref(), file, keys[index], cause, &start),
            }
        }));
        lookups
    }

    fn miss<T>(
        &self,
        given: &Path,
        ExaminedFile { path, stamp, content, is_buffer, .. }: &ExaminedFile,
        key: KeyDigest,
        cause: RerunCause,
        start: &Arc<WorkStart>,
    ) -> Lookup<T> {
        let is_file = !path.is_empty() && matches!(content, Answer::File { .. });
        let destination = (is_file && key != NO_KEY).then(|| (self.stamps.clone(), key));
        let expected =
            if *is_buffer { Expected::Buffer(*content) } else { Expected::Stamped(*stamp) };
        let mut file = GivenFile::new(path.clone(), expected, self.observer(), start);
        file.temporaries = Some(self.stamps.storage.temporaries.clone());
        Lookup::Miss(Miss::new(given, file, cause, destination))
    }

    fn observer(&self) -> &Arc<Observer> {
        let new =
            || Observer::new(self.normalizer, self.stamps.clone(), Snapshot::default()).into();
        self.observer.get_or_init(new)
    }

    /// A short cut for the usual file: it has its stored stat, and one result that needs no
    /// renewal. That is read in place on all cores. It decides nothing that a closer look would
    /// decide otherwise, since its trace is still to be checked.
    fn guess_all<'m>(
        &self,
        saved: &'m Maps,
        paths: &ByteList,
        keys: &[KeyDigest],
        may_guess: bool,
    ) -> Vec<Vec<Guess<'m>>> {
        let Search { stamps, normalizer, now, .. } = *self;
        let (entries, epoch) = (&saved[ENTRIES], normalizer.epoch());
        let guess = |cursor: &mut Cursor, index: usize, end: usize| {
            let path = paths.get(index);
            if !may_guess || stamps.storage.is_unsaved(path) || entries.later(path).is_some() {
                return None;
            }
            let (_, entry) = entries.sorted(path)?;
            let stamp = entry::recent_stamp(entry, &stamps.checkout, now)?;
            let mut candidates =
                entry::candidates(entry, Answer::of_stamp(&stamp), &keys[index], now);
            let (result, used) = candidates.next()?;
            if candidates.next().is_some() || used.is_due(now) {
                return None;
            }
            let next = if index + 1 < end { paths.get(index + 1) } else { b"" };
            let seen =
                stamp::stat_file(cursor, path, next, Style::Hash, FollowSymlinks::All).ok()?;
            stamp.vouches_for(&seen, epoch).then_some([result.trace, result.value])
        };
        let job = |cursor: &mut Cursor, job: usize| {
            let (start, end) = (job * FILES_PER_JOB, paths.len().min((job + 1) * FILES_PER_JOB));
            Ok::<_, Infallible>(Vec::from_iter((start..end).map(|index| guess(cursor, index, end))))
        };
        let workers = threads::workers_for(paths.len(), FILES_PER_JOB);
        let jobs = paths.len().div_ceil(FILES_PER_JOB);
        let Ok(guesses) = threads::map(jobs, workers, || Cursor::new(normalizer.base()), job);
        guesses
    }

    /// Stamps the files at `indices`, and finds their entries.
    fn examine_all(
        &self,
        paths: &ByteList,
        indices: &[usize],
        buffer: Option<[u8; 32]>,
    ) -> Vec<ExaminedFile> {
        if indices.is_empty() {
            return Vec::new();
        }
        self.stamps.storage.refresh();
        let entry = |index: usize| self.stamps.storage.entry(paths.get(index));
        if buffer.is_some() {
            let stat = platform::stat(&self.normalizer.absolute(paths.get(0)));
            let stamp = Stamp::of_stat(stat.unwrap_or_default());
            return vec![ExaminedFile::new(paths.share(0), entry(0), stamp, buffer)];
        }
        let unstamped =
            |&at| ExaminedFile::new(paths.share(at), entry(at), Stamp::unreadable(), None);
        let mut files = Vec::from_iter(indices.iter().map(unstamped));
        let mut sorted = Vec::from_iter(&mut files);
        sorted.sort_by(|a, b| a.path.cmp(&b.path));
        let stored =
            |file: &ExaminedFile| entry::stamp(&file.entry, &self.stamps.checkout, self.now);
        let distinct = || sorted.chunk_by(|a, b| a.path == b.path).map(|alike| &*alike[0]);
        let old = distinct().map(|file| stored(file).map_or(Stamp::unreadable(), |it| it.0));
        let old = Snapshot::from(Table::new(distinct().map(|file| &file.path).collect(), old));
        // A directory is a miss whatever it holds, so nothing below it is stamped.
        let scanner = Scanner {
            leaves_out: Some(&|_, _| true),
            on_unreadable: OnUnreadable::CountAsChanged,
            ..self.observer().files.scanner()
        };
        let Ok(scan) = scanner.scan(&old.listed.paths, Some(&old)) else { return files };
        for (row, alike) in sorted.chunk_by_mut(|a, b| a.path == b.path).enumerate() {
            let stamp = scan.snapshot.listed.stamp(row);
            if stamp != old.listed.stamp(row) {
                self.stamps.put(&alike[0].path, &Row { stamp, below: None });
            }
            for file in alike {
                (file.stamp, file.content) = (stamp, Answer::of_stamp(&stamp));
            }
        }
        files
    }

    fn trace(&self, part: Payload) -> Option<Trace> {
        self.stamps.storage.read_part(part, record::unpack)?
    }

    /// Checks all of `traces` in one pass, so that each distinct query is asked once.
    fn check<'p>(&self, traces: impl Iterator<Item = Payload<'p>>) -> Verdicts<'p> {
        let mut distinct = HashMap::new();
        for part in traces.filter(|part| *part != NO_TRACE && !self.is_forced) {
            distinct.entry(part).or_insert_with(|| self.trace(part));
        }
        let traces = || distinct.iter().filter_map(|(part, trace)| Some((*part, trace.as_ref()?)));
        let mut all = Vec::from_iter(traces().flat_map(|(_, trace)| trace.iter()));
        if all.is_empty() {
            return Verdicts::new();
        }
        all.sort();
        all.dedup();
        let findings = self.observer().check(all.iter().copied(), View::default());
        let difference = |seen: &Observation| {
            let finding = findings[all.binary_search(&seen).ok()?];
            (!finding.holds).then(|| RerunCause::of_difference(seen, finding.now))
        };
        traces().map(|(part, trace)| (part, trace.iter().find_map(difference))).collect()
    }

    /// Also gives the stats of those that are young.
    fn store_new_stamps(&self) -> Vec<Stat> {
        let new = self.observer.get().map_or_else(Vec::new, |observer| observer.files.take_new());
        new.iter().for_each(|(path, row)| self.stamps.put(path, row));
        let stamps = new.iter().flat_map(|(path, row)| row.entries(path)).map(|(_, stamp)| stamp);
        stamps.filter(|stamp| stamp.young).map(|stamp| stamp.stat).collect()
    }

    /// The value of a result, if its trace holds.
    #[inline]
    fn value_of<T: Serialize + DeserializeOwned>(
        &self,
        [trace, value]: [Payload; 2],
        verdicts: &Verdicts,
    ) -> Result<T, RerunCause> {
        let unusable = |why| RerunCause::Tracker(Cause::UnusableRecord(why));
        if trace != NO_TRACE {
            let verdict = verdicts.get(&trace).ok_or(unusable(store::Miss::Damaged))?;
            verdict.clone().map_or(Ok(()), Err)?;
        }
        let decoded = self.stamps.storage.read_part(value, value::decode_exact);
        let decoded = decoded.ok_or_else(|| unusable(store::Miss::Damaged))?;
        decoded.map_err(|_| unusable(store::Miss::OtherType))
    }

    /// The value of the latest result that holds, or else the most telling reason why none does.
    fn choose<T: Serialize + DeserializeOwned>(
        &self,
        file @ ExaminedFile { path, entry, stamp, content, is_buffer }: &ExaminedFile,
        key: &KeyDigest,
        verdicts: &Verdicts,
    ) -> Result<T, RerunCause> {
        if self.is_forced {
            return Err(RerunCause::Tracker(Cause::Forced));
        }
        let mut difference = None;
        for (result, used) in entry::candidates(entry, *content, key, self.now) {
            let value = match self.value_of([result.trace, result.value], verdicts) {
                Ok(value) => value,
                Err(cause) => {
                    difference.get_or_insert(cause);
                    continue;
                }
            };
            // The entry is being written anyway if the file has a new stamp, as after a change of
            // branch. Moving the result to the front then keeps it from being the next to go.
            let kept = entry::recent_stamp(entry, &self.stamps.checkout, self.now);
            if used.is_due(self.now) || (!is_buffer && kept != Some(*stamp)) {
                self.stamps.storage.add(path, Fact::Result(result));
                self.stamps.put(path, &Row { stamp: *stamp, below: None });
            }
            if let Some(outer) = &self.outer {
                let trace = self.trace(result.trace).unwrap_or_default();
                let own = (!is_buffer).then(|| file.observation(*content));
                outer.absorb(self.normalizer, trace.iter().chain(&own));
            }
            return Ok(value);
        }
        let earlier = || entry::results(entry, self.now).map(|(result, _)| result.content());
        Err(difference.unwrap_or_else(|| match earlier().next() {
            _ if earlier().any(|earlier| earlier == *content) => RerunCause::Tracker(Cause::Key),
            Some(latest) => RerunCause::of_difference(&file.observation(latest), *content),
            None if self.stamps.storage.saved().is_damaged => {
                RerunCause::Tracker(Cause::UnusableRecord(store::Miss::Damaged))
            }
            None => RerunCause::Tracker(Cause::NoEarlierRun),
        }))
    }
}

impl ExaminedFile {
    fn new(path: Bytes, entry: Bytes, stamp: Stamp, buffer: Option<[u8; 32]>) -> ExaminedFile {
        let is_executable = stamp.stat.is_executable();
        let content =
            buffer.map_or(Answer::of_stamp(&stamp), |hash| Answer::File { hash, is_executable });
        ExaminedFile { path, entry, stamp, content, is_buffer: buffer.is_some() }
    }

    fn observation(&self, content: Answer) -> Observation {
        Observation::new(QueryKind::File, self.path.clone(), content)
    }
}
