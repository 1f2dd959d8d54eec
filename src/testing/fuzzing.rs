//! The bodies of the targets in `fuzz/`, which need the crate's insides. Each panics on a fault.
//!
//! Like the hooks, they exist only with the `_test-hooks` feature and debug assertions.

use std::collections::{BTreeMap, HashMap};
use std::path::{Component, Path};
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::IgnoredAny};

use crate::changes::{Differ, FileList, PathNormalizer, Previous, StoredFiles};
use crate::file_cache::{self, FileCache, Lookup, entry::ENTRIES};
use crate::stamp::{Snapshot, Style};
use crate::store::log::{Changes, Compaction, KeyedLog, LogLayout};
use crate::store::record::{self, Record};
use crate::store::{Access, CacheDir, CacheStore, JournalPosition, Kind};
use crate::task::storage::ReadLists;
use crate::task::storage::entry::{Content, Entry, Label};
use crate::task::{Retention, Status, Task, TaskCache};
use crate::tracked_fs::stored::{self, StoredTracking};
use crate::tracked_fs::{
    self,
    reads::{Answer, Observer, View},
    writes::Claims,
};
use crate::{platform, value};

/// Divides an input into sections.
const SEPARATOR: &[u8] = b"\xfe\xfd";

/// Reads `data` as a frame, then again with its length and checksum made right.
pub fn record(data: &[u8]) {
    for frame in [data.to_vec(), seal(data)] {
        if let Ok(record) = Record::parse(frame.clone().into()) {
            assert_eq!(record.to_bytes(), frame);
        }
    }
}

/// Stores `data` as a file cache's entry for the file `a` in `root`, and gives the entry that is
/// there once that file has been looked up and has a result. The result must then hit.
pub fn file_entry(root: &Path, data: &[u8]) -> Vec<u8> {
    let store = CacheDir::new(root, ".cache").unwrap().store("files");
    let log = KeyedLog::new(store.file_results(), file_cache::entry::LAYOUT, &Default::default());
    let mut changes = Changes::default();
    changes[ENTRIES].insert("a".into(), Bytes::copy_from_slice(data));
    log.update().unwrap().commit(changes, Compaction::Always).unwrap();
    let get = || FileCache::<bool>::open(&store).get(root.join("a"), ());
    get().or_run(|fs| std::io::Result::Ok(fs.exists(root.join("d")))).unwrap();
    assert!(matches!(get(), Lookup::Hit(_)));
    log.read()[ENTRIES].get(b"a").unwrap().into()
}

/// The frame whose content, from its kind on, is `body`.
pub fn seal(body: &[u8]) -> Vec<u8> {
    let start = b"restamp\0\x01\0\0\0";
    let length = (start.len() + 32 + 8 + body.len()) as u64;
    let checked = [&length.to_le_bytes(), body].concat();
    [&start[..], blake3::hash(&checked).as_bytes(), &checked].concat()
}

/// Reads `data` as the sections of a sound record of files, and compares `root` with it.
pub fn snapshot(root: &Path, data: &[u8]) {
    let sections = sections_of(data);
    let store = CacheDir::new(root, "unused").unwrap().store("unused");
    let differ = Differ::new(&store).unwrap();
    let mut rest = &sections[..];
    let Some(stored) = StoredFiles::read(&mut rest) else { return };
    let (style, count) = (stored.snapshot.style, stored.snapshot.listed.len());
    let list = entries_of(root, &differ);
    let in_flight = FileList::read(&mut rest, &differ.normalizer).unwrap_or_default();
    let previous = Previous { stored: Some(stored), miss: None, in_flight };
    assert_eq!(previous.list(&differ.normalizer).len(), count);
    if let Ok(diff) = differ.diff(list, style, &previous) {
        let report = &diff.report;
        assert_eq!(report.modified().iter().count(), report.modified().len());
        let written = StoredFiles::read(&mut &diff.to_sections()[..]).unwrap();
        assert_eq!(written.snapshot, diff.snapshot);
    }
}

fn sections_of(data: &[u8]) -> Vec<Bytes> {
    let mut sections = Vec::new();
    let mut start = 0;
    for end in memchr::memmem::find_iter(data, SEPARATOR).chain([data.len()]) {
        sections.push(Bytes::copy_from_slice(&data[start..end]));
        start = end + SEPARATOR.len();
    }
    sections
}

/// A sound input for [`snapshot`], to start from.
pub fn snapshot_of(root: &Path, style: Style) -> Vec<u8> {
    let store = CacheDir::new(root, "unused").unwrap().store("unused");
    let differ = Differ::new(&store).unwrap();
    let diff = differ.diff(entries_of(root, &differ), style, &Previous::default()).unwrap();
    let mut sections = diff.to_sections();
    diff.list.write(&mut sections);
    sections.join(SEPARATOR)
}

fn entries_of(root: &Path, differ: &Differ) -> FileList {
    let paths = root.read_dir().unwrap().map(|entry| entry.unwrap().path());
    FileList::new(&differ.normalizer, paths).unwrap()
}

/// Every shape in serde's data model but floats, which have no `Eq`.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Shape {
    Unit,
    Unsigned(u8, u16, u32, u64, u128),
    Signed(i8, i16, i32, i64, i128),
    Text(char, String),
    Nothing(()),
    Maybe(Option<Option<Box<Shape>>>),
    List(Vec<Shape>),
    Sorted(BTreeMap<i64, Shape>),
    Hashed(HashMap<String, Shape>),
    Fields { flag: bool, inner: Box<Shape> },
    Path(#[serde(with = "value::path_bytes")] std::path::PathBuf),
}

/// Decodes `data` as it is, and makes of it a value that must come back whole with an equal key.
pub fn value(data: &[u8]) {
    let _ = value::decode::<IgnoredAny>(data);
    // The input is cut short because `postcard` has no limit on nesting.
    let made = postcard::from_bytes::<Shape>(&data[..data.len().min(600)]);
    for shape in [made.ok(), value::decode(data).ok()].into_iter().flatten() {
        let Ok(encoded) = value::encode(&shape) else { continue };
        let back: Shape = value::decode(&encoded).unwrap();
        assert_eq!(back, shape);
        assert_eq!(value::encode(&back).unwrap(), encoded);
        assert_eq!(value::key_digest(&back).unwrap(), value::key_digest(&shape).unwrap());
        assert!(value::decode::<IgnoredAny>(&encoded[..encoded.len() - 1]).is_err());
    }
}

/// The digest that a tracker would store, for tests of more keys than a disk would take.
pub fn key_digest(key: &impl Serialize) -> [u8; 32] {
    value::key_digest(key).unwrap()
}

/// Normalises each line of `data` as a path under `root`, and checks the result against the kernel.
pub fn paths(root: &Path, data: &[u8]) {
    let normalizer = PathNormalizer::for_tasks(&CacheDir::new(root, ".cache").unwrap()).unwrap();
    let lines = data.split(|&byte| byte == b'\n');
    let paths: Vec<_> = lines.map(|line| root.join(platform::as_path(line))).collect();
    let Ok(list) = FileList::new(&normalizer, &paths) else { return };
    assert!(list.paths.iter().is_sorted_by(|a, b| a < b));

    let mut sections = Vec::new();
    list.write(&mut sections);
    assert_eq!(FileList::read(&mut &sections[..], &normalizer).unwrap(), list);
    for path in &paths {
        let normal = normalizer.normalize(path).unwrap();
        assert!(list.paths.find(&normal).is_some(), "{path:?} normalises otherwise in a list");
        if let Ok(file) = platform::canonical(path) {
            let resolved = platform::canonical(&platform::join(normalizer.base(), &normal));
            assert_eq!(resolved.ok(), Some(file), "the normal path of {path:?} names another file");
        }
    }
}

/// Parses `data` as a depfile. Then takes it as names between zero bytes, lists those as gcc does,
/// and checks that they come back.
pub fn depfile(data: &[u8]) {
    match tracked_fs::depfile::parse(data) {
        Ok(parsed) => assert!(parsed.prerequisites.iter().all(|name| !name.is_empty())),
        Err(error) => {
            assert!((1..=data.split(|&byte| byte == b'\n').count()).contains(&error.line))
        }
    }
    // gcc writes these names as they are, and in a Makefile they then mean something else.
    let is_ambiguous = |name: &[u8]| {
        matches!(name, [] | [b'|'] | [.., b'\\'])
            || name.iter().any(|byte| b"\n\r\x0c".contains(byte))
            || name.windows(2).any(|pair| pair == br"\:")
    };
    let names: Vec<_> = data.split(|&byte| byte == 0).filter(|name| !is_ambiguous(name)).collect();
    for separator in [&b" "[..], b" \\\n ", b" \\\r\n "] {
        let mut text = b"a.o:".to_vec();
        for name in &names {
            text.extend(separator);
            escape_as_gcc(name, &mut text);
        }
        let parsed = tracked_fs::depfile::parse(&text).unwrap_or_default();
        assert_eq!(parsed.prerequisites, names, "{}", text.escape_ascii());
    }
}

fn escape_as_gcc(name: &[u8], text: &mut Vec<u8>) {
    let mut backslashes = 0;
    for &byte in name {
        match byte {
            b' ' | b'\t' => text.extend(std::iter::repeat_n(b'\\', backslashes + 1)),
            b'#' => text.push(b'\\'),
            b'$' => text.push(b'$'),
            _ => {}
        }
        text.push(byte);
        backslashes = if byte == b'\\' { backslashes + 1 } else { 0 };
    }
}

/// Reads `data` as the sections of a sound record of tracked work, asks its queries of `root`, and
/// checks that its traces come back when they are stored again.
pub fn traces(root: &Path, data: &[u8]) {
    let normalizer = PathNormalizer::for_tasks(&CacheDir::new(root, ".cache").unwrap()).unwrap();
    let Some(read) = StoredTracking::read(&sections_of(data), &normalizer) else { return };
    let held = read.traces.held_by(read.ids.iter().copied());
    let mut queries = Vec::from_iter(held.iter().map(|seen| &seen.query));
    queries.dedup();
    // A query about `/` would hash the whole disk.
    let is_name = |part| matches!(part, Component::Normal(_));
    queries.retain(|it| {
        it.path().is_none_or(|path| platform::as_path(path).components().all(is_name))
    });
    assert_eq!(
        read.observer.observe(queries.iter().copied(), View::default()).len(),
        queries.len()
    );

    let mut sections = Vec::new();
    let no_claims = record::pack(&(None::<Answer>, Vec::<()>::new()));
    let position = read.journal_position;
    stored::write(&read.observer, &read.traces, &read.ids, no_claims, position, &mut sections);
    let back = StoredTracking::read(&sections, &normalizer).unwrap();
    assert_eq!(back.ids.len(), read.ids.len());
    for (&old, &new) in read.ids.iter().zip(&back.ids) {
        assert!(read.traces.get(old).eq(back.traces.get(new)));
    }
}

/// Sound inputs for [`traces`] and for [`journal`], from work on `root` that writes in `scratch`.
pub fn traces_and_journal_of(root: &Path, scratch: &Path) -> [Vec<u8>; 2] {
    let cache = CacheDir::new(root, scratch.join("cache")).unwrap();
    cache.clear().unwrap();
    let work = |fs: &crate::TrackedFs| {
        fs.read(root.join("a"))?;
        fs.exists(root.join("absent"));
        fs.input(root.join("d"));
        fs.env("PATH");
        fs.find(&crate::Files::new(root.join("d")).include("**/a"))?;
        fs.write(scratch.join("out/a"), "a")
    };
    // A transaction leaves the journal in place.
    cache.transaction(|cache| crate::tracked(&cache.store("sound"), (), work)).unwrap();
    let store = cache.store("sound");
    let locked = store.open(Kind::Tracked, Access::Read).unwrap();
    let (_, notes) = locked.open_journal(JournalPosition::default());
    [locked.sections().unwrap(), &notes].map(|sections| sections.join(SEPARATOR))
}

/// Reads `data` as the notes of a journal in `scratch`, and as that journal's torn end. A note that
/// is then appended must follow the sound ones.
pub fn journal(scratch: &Path, data: &[u8]) {
    let mut notes = sections_of(data);
    let frame =
        |note: &Bytes| Record::new(Kind::Journal, [0; 32], 1, vec![note.clone()]).to_bytes();
    let mut frames: Vec<_> = notes.iter().map(frame).collect();
    let torn = frame(&Bytes::copy_from_slice(data));
    frames.push(torn.slice(..usize::from(data.last().copied().unwrap_or(0)).min(torn.len() - 1)));
    std::fs::write(scratch.join("store.restamp-file-journal"), frames.concat()).unwrap();

    let store = CacheStore::new(scratch.join("store")).unwrap();
    let locked = store.open(Kind::Tracked, Access::Write).unwrap();
    let (journal, found) = locked.open_journal(JournalPosition::default());
    assert_eq!(found, notes);
    let mut claims = Claims::default();
    for note in &found {
        claims.apply_packed(note, || Answer::Absent);
    }
    notes.push(Bytes::from_static(b"last"));
    journal.append(Bytes::from_static(b"last")).unwrap();
    assert_eq!(locked.open_journal(JournalPosition::default()).1, notes);
    assert!(locked.open_journal(journal.position()).1.is_empty());
}

/// Reads the first section of `data` as a pack in `scratch`, and the others as rows of its index.
/// A result that is then stored must survive a collection and be restored. Gives the pack that is left.
pub fn pack(scratch: &Path, data: &[u8]) -> Vec<u8> {
    let _ = std::fs::remove_dir_all(scratch);
    let dir = scratch.join(".cache/content.restamp-data/packs");
    std::fs::create_dir_all(&dir).unwrap();
    let sections = sections_of(data);
    std::fs::write(dir.join("00000001.pack"), sections.first().map_or(&[][..], |it| it)).unwrap();
    let layout = LogLayout { kinds: &[Kind::PackIndex], filter: |_| () };
    let mut changes = Changes::default();
    changes[0usize].extend(sections.iter().skip(1).cloned().zip(sections.iter().skip(2).cloned()));
    let index = KeyedLog::new(dir.join("index"), layout, &Default::default());
    index.update().unwrap().commit(changes, Compaction::Never).unwrap();

    let cache = TaskCache::new(&CacheDir::new(scratch, ".cache").unwrap());
    let run =
        || Task::new("t").output("out").run(&cache, |it| it.fs().write("out", "made")).unwrap();
    run();
    cache.collect(Retention::new()).unwrap();
    std::fs::remove_file(scratch.join("out")).unwrap();
    assert_eq!(run().status(), Status::Restored);
    assert_eq!(std::fs::read(scratch.join("out")).unwrap(), b"made");
    let entries = cache.store().list(crate::task::storage::StoreFolder::Entries).unwrap();
    std::fs::read(&entries[0].path).unwrap()
}

/// Reads `data` as a task's entry: as a frame, as its sections, and as its list of files alone.
pub fn entry(data: &[u8]) {
    frames_of(data).iter().flat_map(|frame| Entry::from_bytes(frame)).for_each(check_entry);
}

fn frames_of(data: &[u8]) -> [Bytes; 3] {
    let label = Label { id: "t".into(), key: [0; 32], cost: Duration::ZERO, messages: Vec::new() };
    let with_label = vec![record::pack(&label), Bytes::new(), Bytes::copy_from_slice(data)];
    let frame = |sections| Record::plain(Kind::TaskEntry, sections).to_bytes();
    [Bytes::copy_from_slice(data), frame(sections_of(data)), frame(with_label)]
}

fn check_entry(entry: Entry) {
    assert_eq!(Entry::from_bytes(&entry.to_bytes()).unwrap().to_bytes(), entry.to_bytes());
    // The paths are checked with `std`'s parser, which is independent of the decoder's.
    let mut seen = HashMap::new();
    for node in entry.nodes() {
        let path = platform::as_path(&node.path);
        let is_name = |part| matches!(part, Component::Normal(name) if name != ".git");
        assert!(path.file_name().is_some() && path.components().all(is_name), "{path:?}");
        assert!(path.ancestors().all(|up| seen.get(up) != Some(&false)), "{path:?} has no way");
        assert!(seen.insert(path, node.content == Content::Dir).is_none(), "{path:?} repeats");
    }
    assert!(entry.top_paths().iter().all(|path| seen.contains_key(platform::as_path(path))));
}

/// Reads `data` as the lists of discovered inputs in a remote store, and asks their queries of
/// `root`. Gives the number of lists that were used.
pub fn read_lists(root: &Path, data: &[u8]) -> usize {
    const KEY: [u8; 32] = [0; 32];
    let mut entry = ReadLists::default().to_entry("t", &KEY, Duration::ZERO).unwrap();
    entry.value = Bytes::copy_from_slice(data);
    let Ok(Some(lists)) = ReadLists::in_entry(&entry, &KEY) else { return 0 };
    let lists = lists.shareable(&Default::default());
    let back = ReadLists::in_entry(&lists.to_entry("t", &KEY, Duration::ZERO).unwrap(), &KEY);
    assert!(back.unwrap().unwrap().iter().eq(lists.iter()));

    let normalizer = PathNormalizer::for_tasks(&CacheDir::new(root, ".cache").unwrap()).unwrap();
    let observer = Observer::new(&normalizer, Snapshot::default(), Snapshot::default());
    for list in lists.iter() {
        for path in list.iter().filter_map(|query| query.path()).map(platform::as_path) {
            let stays = |part| matches!(part, Component::Normal(_) | Component::CurDir);
            assert!(path.components().all(stays), "{path:?} leaves the root");
        }
        assert_eq!(observer.observe(list.iter(), View::default()).len(), list.len());
    }
    lists.iter().count()
}

/// Plans a download from `data`: as a server's result and manifest, and as the entry in a result
/// whose digests are all right, since a fuzzer cannot guess those.
#[cfg(feature = "remote")]
pub fn remote_result(data: &[u8]) {
    use crate::remote::{api, digest::Sha256, layout::Manifest};
    use prost::Message;

    const MAX_SIZE: u64 = 1 << 40;
    let plan = |result, manifest: &[u8]| {
        let plan = Manifest::decode(result, MAX_SIZE, |_| Ok(manifest.to_vec())).ok()?;
        let sizes = plan.entry.files().map(|(_, blob)| blob.size);
        assert!(sizes.eq(plan.digests.iter().map(|digest| digest.size)));
        assert!(plan.digests.iter().map(|it| u128::from(it.size)).sum::<u128>() <= MAX_SIZE.into());
        check_entry(plan.entry.clone());
        Some(plan.entry)
    };
    let sections = sections_of(data);
    if let Ok(mut result) = api::ActionResult::decode(&sections[0][..]) {
        let manifest = &sections[sections.len() - 1];
        plan(result.clone(), manifest);
        let digest = Some(Sha256::of(manifest).to_api());
        result.output_files.iter_mut().for_each(|file| file.digest.clone_from(&digest));
        plan(result, manifest);
    }
    for entry in frames_of(data).iter().flat_map(|frame| Entry::from_bytes(frame)) {
        let digests =
            entry.files().map(|(_, it)| Sha256 { hash: it.hash, size: it.size }).collect();
        let sent = Manifest { entry, digests };
        let Ok((result, blobs)) = sent.encode() else { continue };
        let size: u128 = sent.digests.iter().map(|digest| u128::from(digest.size)).sum();
        let expected = (size <= MAX_SIZE.into()).then(|| sent.entry.to_bytes());
        assert_eq!(plan(result, &blobs[0]).map(|entry| entry.to_bytes()), expected);
    }
}

/// Reads `data` as a bucket's object: as it is, as what the object unpacks to, and as the entry and
/// files after a header that is right. Gives how many of those were hits. Blobs go in `scratch`.
#[cfg(feature = "bucket")]
pub fn bucket_object(scratch: &Path, data: &[u8]) -> usize {
    use crate::bucket::object::{self, MacKey};

    const MAX_SIZE: u64 = 1 << 20;
    let key = crate::Digest::blake3([0; 32]);
    let packed = |plain: &[u8]| zstd::bulk::compress(plain, 1).unwrap();
    let mut objects = vec![data.to_vec(), packed(data)];
    let end = memchr::memmem::rfind(data, SEPARATOR).unwrap_or(data.len());
    let files = data.get(end + SEPARATOR.len()..).unwrap_or_default();
    for entry in frames_of(&data[..end]) {
        objects.push(packed(&[&object::header(key, &entry, None)[..], &entry, files].concat()));
    }
    let local = crate::task::DiskStore::new(scratch);
    let is_hit = |object: &&Vec<u8>| {
        let read = |mac_key| object::read(&object[..], key, mac_key, MAX_SIZE, &local).ok();
        assert!(read(Some(MacKey::of(b"secret"))).is_none(), "an unsigned object was a hit");
        let Some(entry) = read(None) else { return false };
        assert!(entry.files().map(|(_, blob)| blob.size).sum::<u64>() <= MAX_SIZE);
        for (_, blob) in entry.files() {
            let file = local.open_blob(crate::Digest::blake3(blob.hash)).unwrap();
            let mut hasher = blake3::Hasher::new();
            hasher.update_reader(file).unwrap();
            assert_eq!((hasher.finalize(), hasher.count()), (blob.hash.into(), blob.size));
        }
        check_entry(entry);
        true
    };
    objects.iter().filter(is_hit).count()
}
