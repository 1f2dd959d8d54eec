//! Records that are torn, foreign or meant for something else.

use std::{fs, io};

use restamp::{
    CacheDir, CacheStore, Cause, FileFunction, Miss, PerFile, Style, TrackedFs, fuzzing,
};

use crate::common::{Project, fail};
use crate::support::{Case, Tracker, cache_files, count, fail_on};
use crate::support::{only_cache_file, warnings, works};

/// Where a frame has its format, its length and its kind.
const FORMAT_AT: usize = 8;
const LENGTH_AT: usize = 44;
const KIND_AT: usize = 52;

/// Runs one kind of tracker, and tells whether it found its record.
type Hits = fn(&Project, &CacheStore) -> bool;

const TRACKERS: [Hits; 11] = [
    |project, store| {
        let mut ran = false;
        let work = |fs: &TrackedFs| use_files(project, fs).map(|()| ran = true);
        restamp::tracked(store, (), work).unwrap();
        !ran
    },
    |project, store| {
        let work = |_: &_, fs: &TrackedFs| use_files(project, fs);
        PerFile::new(store).run_tracked([project.path("a")], work).unwrap().ran() == 0
    },
    |project, store| {
        let results = PerFile::new(store).run([project.path("a")], |_| io::Result::Ok(1));
        results.unwrap().ran() == 0
    },
    |_, store| !works(store, 1),
    |_, store| count(store).unwrap() > 1,
    |_, store| restamp::input_changed(store, 1, |new, _| io::Result::Ok(!new)).unwrap(),
    |_, store| restamp::output_changed(store, || Ok(1), |new, _| io::Result::Ok(!new)).unwrap(),
    |_, store| restamp::timestamp(store, |last| io::Result::Ok(last.is_some())).unwrap(),
    |project, store| cause(project, store, Tracker::DiffInputs, Style::Hash).is_none(),
    |project, store| cause(project, store, Tracker::DiffOutputs, Style::Hash).is_none(),
    |project, store| cause(project, store, Tracker::FileFunction, Style::Hash).is_none(),
];

fn use_files(project: &Project, fs: &TrackedFs) -> io::Result<()> {
    fs.exists(project.path("a"));
    fs.write(project.path("out/a"), fs.read(project.path("a/below")).unwrap_or_default())
}

fn cause(project: &Project, store: &CacheStore, tracker: Tracker, style: Style) -> Option<Cause> {
    let report = tracker.run(store, style, &[project.path("a")], |_| Ok(())).unwrap();
    report?.cause(project.path("a"))
}

/// Every cut and flip of `sound` at a stride, and some that are all wrong.
fn ruins(sound: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let at_each = (0..sound.len()).step_by(5).chain([sound.len() - 1]).flat_map(|at| {
        let mut flipped = sound.to_vec();
        flipped[at] ^= 1 << (at % 8);
        [sound[..at].to_vec(), flipped]
    });
    let huge = patched(sound, LENGTH_AT, &(1u64 << 62).to_le_bytes());
    at_each.chain([huge, [sound, b"\0"].concat(), vec![0; sound.len()], b"{}".to_vec()])
}

fn patched(sound: &[u8], at: usize, bytes: &[u8]) -> Vec<u8> {
    [&sound[..at], bytes, &sound[at + bytes.len()..]].concat()
}

#[test]
fn a_torn_record_or_group_is_a_miss_with_a_warning_and_then_a_hit() {
    for (hits, suffix) in TRACKERS.into_iter().flat_map(|one| [(one, "-record"), (one, "-group")]) {
        let project = Project::with(&[("a", "text")]);
        let run = |cache: &CacheDir| io::Result::Ok(hits(&project, &cache.store("store")));
        let run = || match suffix {
            "-group" => project.cache().transaction(run).unwrap(),
            _ => run(&project.cache()).unwrap(),
        };
        assert!(!run());
        let path = only_cache_file(&project, suffix);
        for ruin in ruins(&fs::read(&path).unwrap()) {
            project.write(&path, &ruin);
            let (hit, warned) = warnings(run);
            let names_the_file = warned.replace('\\', "/").contains(".cache/store-");
            assert!(!hit && warned.contains("cache miss") && names_the_file, "{warned}");
            assert_eq!(warnings(run), (true, String::new()));
        }
    }
}

#[test]
fn a_record_that_is_read_in_pieces_is_checked_in_every_one() {
    const PIECE: usize = 256 << 10;
    let project = Project::new();
    let store = project.store("large");
    for length in [2 * PIECE - 200, 2 * PIECE, 3 * PIECE, 9 * PIECE + 1] {
        let text = "x".repeat(length);
        store.write(&text).unwrap();
        assert!(store.read().unwrap() == Some(text));
        let path = only_cache_file(&project, "-record");
        let sound = fs::read(&path).unwrap();
        for at in (sound.len() / 16..sound.len()).step_by(PIECE).chain([sound.len() - 1]) {
            project.write(&path, patched(&sound, at, b"y"));
            assert!(store.read::<String>().unwrap().is_none(), "byte {at} of {length}");
        }
    }
}

#[test]
fn torn_marks_still_say_that_a_run_did_not_finish() {
    let project = Project::with(&[("a", "text")]);
    let (store, files) = (project.store("store"), [project.path("a")]);
    let run = || cause(&project, &store, Tracker::DiffInputs, Style::Hash);
    run();
    Tracker::DiffInputs.run(&store, Style::Full, &files, |_| fail()).unwrap_err();
    let path = only_cache_file(&project, "-marks");
    for ruin in ruins(&fs::read(&path).unwrap()) {
        project.write(&path, ruin);
        assert!(matches!(run(), Some(Cause::UnusableRecord(_))));
        assert_eq!(run(), None);
    }
}

#[test]
fn lost_or_scribbled_locks_and_tags_lose_nothing() {
    let project = Project::new();
    works(&project.store("store"), 1);
    let mut others = cache_files(&project, "");
    others.retain(|path| *path != only_cache_file(&project, "-record"));
    others.iter().for_each(|path| drop(project.write(path, "scribble")));
    assert!(!works(&project.store("store"), 1));
    others.iter().for_each(|path| project.remove(path));
    assert!(!works(&project.store("store"), 1));
}

#[test]
fn a_miss_gives_its_reason_in_the_report_and_in_a_warning() {
    type Spoil = fn(&Project, Vec<u8>) -> Vec<u8>;
    fn rewritten(project: &Project) -> Vec<u8> {
        fs::read(only_cache_file(project, "-record")).unwrap()
    }
    let reasons: [(Miss, Spoil); 7] = [
        (Miss::Damaged, |_, _| Vec::new()),
        (Miss::Damaged, |_, sound| {
            fuzzing::seal(&[&sound[KIND_AT..KIND_AT + 41], &[0; 4]].concat())
        }),
        (Miss::Foreign, |_, _| b"someone else's".to_vec()),
        (Miss::NewerFormat, |_, sound| patched(&sound, FORMAT_AT, &[2])),
        (Miss::OtherTracker, |_, sound| {
            fuzzing::seal(&patched(&sound, KIND_AT, &[200])[KIND_AT..])
        }),
        (Miss::OtherStyle, |project, _| {
            project.diff(Style::Sha1, &["a"]);
            rewritten(project)
        }),
        (Miss::OtherVersion, |project, _| {
            let store = project.cache().version(2).store("diff");
            cause(project, &store, Tracker::DiffInputs, Style::Hash);
            rewritten(project)
        }),
    ];
    for (miss, spoil) in reasons {
        let project = Project::with(&[("a", "text")]);
        project.diff(Style::Hash, &["a"]);
        project.write(only_cache_file(&project, "-record"), spoil(&project, rewritten(&project)));
        let (report, warned) = warnings(|| project.diff(Style::Hash, &["a"]));
        assert_eq!(report.cause(project.path("a")), Some(Cause::UnusableRecord(miss)));
        assert!(warned.contains(&miss.to_string()), "{warned}");
    }
}

#[test]
fn a_record_that_cannot_be_read_or_decoded_is_a_miss_with_a_warning() {
    let project = Project::new();
    let store = project.store("store");
    store.write("text").unwrap();
    let (value, warned) = warnings(|| store.read::<u32>().unwrap());
    assert!(value.is_none() && warned.contains(&Miss::OtherType.to_string()), "{warned}");

    project.chmod(only_cache_file(&project, "-record"), 0);
    let (value, warned) = project.unprivileged(|| warnings(|| store.read::<String>().unwrap()));
    assert!(value.is_none() && warned.contains(&Miss::Unreadable.to_string()), "{warned}");
}

#[test]
fn any_bytes_behind_a_right_checksum_give_no_panic_and_heal() {
    for hits in TRACKERS {
        let project = Project::with(&[("a/below", "text")]);
        let store = project.store("store");
        hits(&project, &store);
        let path = only_cache_file(&project, "-record");
        let body = fs::read(&path).unwrap().split_off(KIND_AT);
        for at in (0..body.len()).step_by(3) {
            project.write(&path, fuzzing::seal(&patched(&body, at, &[!body[at]])));
            hits(&project, &store);
            assert!(hits(&project, &store), "byte {at}");
        }
    }
}

#[test]
fn one_trackers_record_is_a_miss_for_every_other() {
    for (first, writes) in TRACKERS.into_iter().enumerate() {
        for (second, hits) in TRACKERS.into_iter().enumerate() {
            let project = Project::with(&[("a", "text")]);
            writes(&project, &project.store("store"));
            assert_eq!(hits(&project, &project.store("store")), first == second);
            assert!(hits(&project, &project.store("store")));
        }
    }
}

#[test]
fn another_trackers_failed_run_neither_hides_nor_supersedes_ones_own() {
    Case::each(&[Style::Hash], &[("a", "old"), ("b", "old")], |case| {
        case.run(&["a", "b"]);
        case.project.write("a", "new");
        case.run_with(&["a", "b"], fail).unwrap_err();
        fail_on(&case.project.store("files"), 1);
        case.project.write("a", "old");
        case.expect_once(&["a", "b"], &["a", "b"]);
    });
}

#[test]
fn an_empty_list_under_another_version_or_style_still_reports_what_is_gone() {
    for (version, style) in [(2, Style::Hash), (1, Style::Exists)] {
        Case::each(&[Style::Hash], &[("a", "text")], |Case { project, tracker, .. }| {
            let store = |version: u32| project.cache().version(version).store("store");
            cause(&project, &store(1), tracker, Style::Hash);
            let run = || tracker.run(&store(version), style, &[], |_| Ok(())).unwrap();
            assert_eq!(project.names(run().unwrap().removed()), ["a"]);
            assert!(warnings(run).1.is_empty());
            assert!(cause(&project, &store(1), tracker, Style::Hash).is_some());
        });
    }
}

#[test]
fn a_function_of_no_files_runs_once_for_each_version_or_style() {
    let project = Project::new();
    let runs = |version: u32, style| {
        let (function, mut ran) =
            (FileFunction::new(&project.cache().version(version).store("store")), false);
        let run = function.inputs(style).run([""; 0], |_, _| -> io::Result<_> {
            ran = true;
            Ok(Vec::new())
        });
        run.map(|_| ran).unwrap()
    };
    for (version, style) in [(1, Style::Hash), (2, Style::Hash), (2, Style::Full)] {
        assert_eq!([runs(version, style), runs(version, style)], [true, false]);
    }
}
