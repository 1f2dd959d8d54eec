//! Caches that a release wrote in this format must open whole in every later one.
//!
//! To cover a new kind of record, add a line to `SAMPLES`, run
//! `cargo test --test hazards -- --ignored write_the_missing_samples`, and commit the new
//! directory. Never rewrite a sample that has been released.

use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

use restamp::task::{Context, Task, TaskCache};
use restamp::{Analysis, FileCache, Findings, Hooks, Lookup, RedoReason, TrackedFs};
use restamp::{CacheDir, CacheStore, Cause, FileFunction, FileInfo, Files, PerFile, Style};
use serde_json::json;

use crate::common::{ALL_STYLES, Project, fail, later};
use crate::support::{Tracker, cache_files, count, failing_at, only_cache_file, warnings, works};

/// Uses the cache, and tells whether it found all that an earlier call left there.
type Sample = fn(&Project) -> bool;

const SAMPLES: &[(&str, Sample)] = &[
    ("value", value),
    ("alone", |project| count(&CacheStore::new(project.path(".cache/n")).unwrap()).unwrap() == 2),
    ("cached", |project| !works(&project.cache().version(1).sub("s").version(2).store("c"), "key")),
    ("input-changed", input_changed),
    ("output-changed", output_changed),
    ("timestamp", timestamp),
    ("diff-inputs", |project| quiet_in_every_style(project, Tracker::DiffInputs)),
    ("diff-outputs", |project| quiet_in_every_style(project, Tracker::DiffOutputs)),
    ("file-function", file_function),
    ("per-file", per_file),
    ("per-file-rewrites", per_file_rewrites),
    ("tracked", tracked),
    ("tracked-per-file", tracked_per_file),
    ("journal", journal),
    ("analysis", analysis),
    ("listings", listings),
    ("marks", marks),
    ("group", group),
    ("own-group", own_group),
    ("proof", proof),
    ("task", task),
    ("task-log", task_log),
    ("task-pack", task),
    ("task-marks", interrupted_task),
    ("read-lists", read_lists),
    ("file-cache", file_cache),
];

/// The project of every sample. Git keeps no times, so the files are made here.
fn project() -> Project {
    let files = [("a", "first"), ("dir/b", "second"), ("dir/deep/c", "third")];
    let project = Project::with(&files);
    for (name, _) in files {
        project.set_mtime(name, UNIX_EPOCH + Duration::from_secs(1_000_000_000));
    }
    project.chmod("dir/b", 0o755);
    project.link("link", "a");
    project.link("dir/link", "deep");
    project
}

fn listed(project: &Project) -> [PathBuf; 4] {
    ["a", "absent", "dir", "link"].map(|name| project.path(name))
}

fn value(project: &Project) -> bool {
    let value = (json!({"a": [null, true, -1, 0.5, "text"]}), Some(None::<u8>), u128::MAX, 'é');
    let (store, value) = (project.store("value"), (value, Style::Full, Ok::<_, ()>(1u8)));
    let found = store.read().unwrap();
    store.write(&value).unwrap();
    found == Some(value)
}

/// Results expire, so this sets the clock back to the day on which the sample was written.
fn file_cache(project: &Project) -> bool {
    let written = UNIX_EPOCH + Duration::from_secs(1_798_200_000);
    let is_hit = |name: &str| {
        let cache = FileCache::open(&project.store("files"));
        let lookup = cache.get(project.path(name), "key");
        let is_hit = matches!(lookup, Lookup::Hit(_));
        let value = lookup.or_run(|fs| {
            let lines = fs.read_to_string(project.path("dir/deep/c"))?.repeat(name.len() * 4);
            io::Result::Ok((lines, fs.exists(project.path("dir/absent/and/far/below/the/root"))))
        });
        is_hit && value.unwrap() == ("third".repeat(name.len() * 4), false)
    };
    Hooks { clock_set_to: Some(written), ..later() }
        .apply(|| ["a", "dir/b"].map(is_hit) == [true; 2])
}

fn input_changed(project: &Project) -> bool {
    restamp::input_changed(&project.store("input"), "key", |new, _| io::Result::Ok(!new)).unwrap()
}

/// This also holds the shape of a `FileInfo`, and the digest of a directory.
fn output_changed(project: &Project) -> bool {
    let without_path = |info: FileInfo| {
        let mut fields = serde_json::to_value(info).unwrap();
        fields["path"].take();
        fields.sort_all_objects();
        fields
    };
    let stamp = || -> restamp::Result<Vec<_>> {
        Ok(FileInfo::all(listed(project), Style::Full)?.into_iter().map(without_path).collect())
    };
    restamp::output_changed(&project.store("output"), stamp, |new, _| Ok(!new)).unwrap()
}

fn timestamp(project: &Project) -> bool {
    restamp::timestamp(&project.store("time"), |last| io::Result::Ok(last.is_some())).unwrap()
}

fn quiet_in_every_style(project: &Project, tracker: Tracker) -> bool {
    let is_quiet = |style| {
        let store = project.store(&format!("{style:?}"));
        !tracker.run(&store, style, &listed(project), |_| Ok(())).unwrap().unwrap().has_changes()
    };
    ALL_STYLES.map(is_quiet) == [true; 5]
}

fn file_function(project: &Project) -> bool {
    let (outputs, mut ran) = (vec![project.path("dir/b"), project.path("a")], false);
    let function = FileFunction::new(&project.store("function")).key("one").key(2u8);
    let returned = function.outputs(Style::Hash).run([project.path("link")], |_, _| {
        ran = true;
        io::Result::Ok(outputs.clone())
    });
    returned.unwrap() == outputs && !ran
}

fn per_file(project: &Project) -> bool {
    let tracker = PerFile::new(&project.store("each")).key("key");
    let results = tracker.run(listed(project), |path| path.exists().then_some(7u8).ok_or(()));
    let results = results.unwrap();
    results.remembered() == 3 && results.get(project.path("a")) == Some(Ok(&7))
}

/// The second store was written by a check, which must not pass for a rewrite.
fn per_file_rewrites(project: &Project) -> bool {
    let remembered = |store, rewrites| {
        let tracker = PerFile::new(&project.store(store)).rewrites(rewrites);
        tracker.run([project.path("a")], |_| io::Result::Ok(())).unwrap().remembered()
    };
    let found = [remembered("rewrite", true), remembered("check", true)];
    remembered("check", false);
    found == [1, 0]
}

/// Makes a query of each kind that holds in another project. Its output is there already.
fn use_files(project: &Project, fs: &TrackedFs) -> io::Result<u8> {
    fs.read(project.path("link"))?;
    fs.read(project.path("absent")).unwrap_err();
    fs.exists(project.path("dir/deep"));
    fs.find(&Files::new(project.path("dir")).include("**/c").exclude("x").gitignore(true))?;
    fs.env("RESTAMP_UNSET");
    fs.input(project.path("dir"));
    fs.output(project.path("dir/deep"))?;
    fs.write(project.path("dir/b"), "second").map(|()| 7)
}

fn tracked(project: &Project) -> bool {
    let mut ran = false;
    let work = |fs: &TrackedFs| use_files(project, fs).inspect(|_| ran = true);
    restamp::tracked(&project.store("tracked"), "key", work).unwrap() == 7 && !ran
}

/// The work on `absent` fails after a write, so that the record has a claim too.
fn tracked_per_file(project: &Project) -> bool {
    let work = |source: &Path, fs: &TrackedFs| match source.exists() {
        true => use_files(project, fs),
        false => fs.write(project.path("claimed"), "text").and(fail()),
    };
    let tracker = PerFile::new(&project.store("each")).key("key");
    project.write("claimed", "text");
    let results = tracker.run_tracked([project.path("a")], work).unwrap();
    let found_all = results.remembered() == 1 && !project.exists("claimed");
    assert_eq!(tracker.run_tracked(&listed(project)[..2], work).unwrap().failed(), 1);
    found_all
}

/// A run that was rolled back leaves only its journal to say what it wrote.
fn journal(project: &Project) -> bool {
    let run = |cache: &CacheDir, names: &[&str]| {
        let work =
            |fs: &TrackedFs| names.iter().try_for_each(|it| fs.write(project.path(it), "text"));
        restamp::tracked(&cache.store("tracked"), (), work)
    };
    if project.exists(".cache") {
        project.write("out/noted", "text");
        run(&project.cache(), &[]).unwrap();
        return !project.exists("out");
    }
    project.cache().transaction(|cache| run(cache, &["out/noted"]).and(fail::<()>())).is_ok()
}

/// `link` failed, so it alone is due. Its interface is the same, so `dir/b` is not.
fn analysis(project: &Project) -> bool {
    let (store, report) =
        (project.store("analysis"), project.diff(Style::Hash, &["dir/b", "link"]));
    let mut redo = store.read::<Analysis>().unwrap().unwrap_or_default().redo(&report).unwrap();
    let mut reasons = Vec::new();
    while let Some(batch) = redo.next_batch() {
        for (source, reason) in batch {
            let mut findings = Findings::new();
            if source.ends_with("link") {
                findings.interface("same").failed();
            } else {
                findings.product(project.path("dir/deep")).looked_for(project.path("absent"));
                findings.reference(project.path("link")).reference(project.path("a"));
            }
            redo.record(source, findings).unwrap();
            reasons.push(reason);
        }
    }
    store.write(&redo.finish().unwrap().0).unwrap();
    reasons == [RedoReason::Failed]
}

/// A listing holds only for the directory that it was made of, so this one need only decode.
fn listings(project: &Project) -> bool {
    let was_there = project.exists(".cache");
    let files = Files::new(project.path("dir")).remember(&project.store("listings"));
    let (_, warned) = warnings(|| files.find().unwrap());
    was_there && warned.is_empty()
}

fn marks(project: &Project) -> bool {
    let was_in_flight = project.diff(Style::Hash, &["a"]).cause(project.path("a"));
    let other_style = |_: &_| fail::<()>();
    restamp::diff_inputs(&project.store("diff"), Style::Full, listed(project), other_style)
        .unwrap_err();
    was_in_flight == Some(Cause::Unfinished)
}

fn group(project: &Project) -> bool {
    let both = |cache: &CacheDir| -> restamp::Result<_> {
        Ok([count(&cache.store("a"))?, count(&cache.sub("sub").store("b"))?])
    };
    project.cache().transaction(both).unwrap() == [2, 2]
}

fn own_group(project: &Project) -> bool {
    let alone = |name| project.cache().transaction(|cache| count(&cache.store(name))).unwrap();
    ["first", "second"].map(alone) == [2, 2]
}

/// Only the stored proof can tell that this file is the work's.
fn proof(project: &Project) -> bool {
    let function = FileFunction::new(&project.store("function"));
    let was_deleted = function.clean().unwrap() == [project.path("a")];
    function.run([""; 0], |_, _| io::Result::Ok(vec![project.path("a")])).unwrap();
    was_deleted
}

/// The reason shows that the state opened, and the restore that the entry and its blobs did.
fn task(project: &Project) -> bool {
    let task = Task::new("app/make").version(1).input("n", 1u8).env("RESTAMP_UNSET");
    let task = task.input_file("dir").output_dir("out").incremental(true);
    let work = |task: &Context| {
        task.log("a message");
        fs::copy(project.path("dir/b"), project.path("out/b"))?;
        project.link("out/link", "b");
        io::Result::Ok(7u8)
    };
    let outcome = task.run(&TaskCache::new(&project.cache()), work).unwrap();
    assert_eq!((outcome.value(), outcome.messages()), (&7, &["a message".to_owned()][..]));
    assert!(project.read("out/link") == "second" && project.mode("out/b") & 0o100 != 0);
    outcome.to_string() == "app/make restored: the output out was altered"
}

/// The sample is a result store alone, so the hit can only come by way of the task's lists.
fn read_lists(project: &Project) -> bool {
    let work = |task: &Context| {
        task.fs().exists("absent");
        task.fs().env("RESTAMP_UNSET");
        task.fs().find(&Files::new("dir/deep").include("c"))?;
        task.fs().write("out", task.fs().read("a")?)
    };
    let states = CacheDir::new(project.root(), ".states").unwrap();
    let cache = TaskCache::new(&states).store_in(project.path(".cache"));
    let outcome = Task::new("app/discover").output("out").run(&cache, work).unwrap();
    assert_eq!(project.read("out"), "first");
    outcome.status().is_hit()
}

/// The reason shows that the state opened, with its lists of declared and of discovered inputs.
fn task_log(project: &Project) -> bool {
    let task = Task::new("app/join").input_file("dir").input_glob("l*").output("out");
    let work = |task: &Context| task.fs().write("out", task.fs().read("a")?);
    let outcome = task.run(&TaskCache::new(&project.cache()), work).unwrap();
    outcome.to_string() == "app/join restored: the output out was altered"
}

/// A run that could not save its state leaves only its journal to say what it wrote in its area.
fn interrupted_task(project: &Project) -> bool {
    let (task, cache) =
        (Task::new("app/area").output_area("out"), TaskCache::new(&project.cache()));
    if project.exists(".cache") {
        project.write("out/noted", "text");
        project.write("out/by hand", "text");
        task.run(&cache, |_| io::Result::Ok(())).unwrap();
        return !project.exists("out/noted") && project.exists("out/by hand");
    }
    let work = |task: &Context| task.fs().write("out/noted", "text").and(fail::<()>());
    failing_at("write", "log.temp").apply(|| task.run(&cache, work)).is_ok()
}

#[test]
fn a_state_of_the_first_release_is_a_hit_and_moves_to_the_log() {
    let project = project();
    let put_back = || {
        let files = project.disk_state(stored("task")).into_keys();
        copy_files(&stored("task"), files, &project.path(".cache"));
    };
    put_back();
    assert!(task(&project));
    // The second time, release b3f46e0 has run again since the log was written.
    for has_log in [false, true] {
        if !has_log {
            project.remove(".cache");
        }
        put_back();
        project.remove(".cache/content.restamp-data");
        for _ in 0..2 {
            let task = Task::new("app/make").version(1).input("n", 1u8).env("RESTAMP_UNSET");
            let task = task.input_file("dir").output_dir("out").incremental(true);
            let outcome = task.run(&TaskCache::new(&project.cache()), |_| fail::<u8>()).unwrap();
            assert_eq!(outcome.to_string(), "app/make is up to date");
            assert!(cache_files(&project, ".restamp-record").is_empty());
        }
    }
}

fn stored(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/hazards/format-1").join(name)
}

fn copy_files(from: &Path, files: impl IntoIterator<Item = PathBuf>, to: &Path) {
    for file in files.into_iter().filter(|path| path.is_file()) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}

#[test]
fn caches_of_format_1_open_whole() {
    for (name, finds_all) in SAMPLES {
        assert!(!finds_all(&project()), "{name} needs no cache");
        let project = project();
        let files = project.disk_state(stored(name)).into_keys();
        copy_files(&stored(name), files, &project.path(".cache"));
        assert!(finds_all(&project), "{name} does not open");
    }
}

/// Makes a `FileFunction`'s record what release b3f46e0 wrote, which lacks the proof's sections.
fn drop_proof(project: &Project) {
    const KIND_AT: usize = 52;
    const COUNT_AT: usize = 93;
    const PROOF_SECTIONS: usize = 4;
    let path = only_cache_file(project, "-record");
    let frame = fs::read(&path).unwrap();
    let count = usize::from(frame[COUNT_AT]);
    let (lengths, sections) = frame[COUNT_AT + 4..].split_at(8 * count);
    let kept = &lengths[..8 * (count - PROOF_SECTIONS)];
    let size: u64 = kept.as_chunks().0.iter().map(|length| u64::from_le_bytes(*length)).sum();
    let new_count = (kept.len() as u32 / 8).to_le_bytes();
    let body = [&frame[KIND_AT..COUNT_AT], &new_count, kept, &sections[..size as usize]].concat();
    project.write(path, restamp::fuzzing::seal(&body));
}

#[test]
fn a_function_without_proof_still_hits_and_deletes_only_what_its_stamps_prove() {
    for style in [Style::Exists, Style::LastModified, Style::Sha1] {
        let project = Project::new();
        let function = FileFunction::new(&project.store("function")).outputs(style);
        let make = |_: &_, _: &_| io::Result::Ok(["x", "y"].map(|it| project.write(it, it)).into());
        later().apply(|| function.run([""; 0], make)).unwrap();
        drop_proof(&project);
        later().apply(|| function.run([""; 0], |_, _| fail())).unwrap();
        // Only a hash can prove `x` now, so the skipped run must have stored one.
        project.write("x", "x");
        project.write("y", "by hand");
        let expected = if style == Style::Exists { &[][..] } else { &["x"] };
        assert_eq!(project.names(function.clean().unwrap()), expected, "{style:?}");
    }
}

#[test]
fn transactions_that_the_first_release_kept_in_one_file_open_and_move_apart() {
    let project = Project::new();
    let group = stored("crowded-group").join("transactions.restamp-group");
    copy_files(&stored("crowded-group"), [group], &project.path(".cache"));
    for _ in 0..2 {
        for name in ["a", "b", "c"] {
            let read = |cache: &CacheDir| cache.store(name).read::<u32>();
            assert_eq!(project.cache().transaction(read).unwrap(), Some(1));
        }
        assert_eq!(cache_files(&project, "-group").len(), 3);
    }
}

#[test]
#[ignore = "it writes into the repository"]
fn write_the_missing_samples() {
    for (name, finds_all) in SAMPLES.iter().filter(|(name, _)| !stored(name).exists()) {
        let project = project();
        assert!(!later().apply(|| finds_all(&project)));
        let mut files = cache_files(&project, "");
        let skipped = ["-lock", "/lock", ".lock", ".gitignore", "CACHEDIR.TAG"];
        files.retain(|path| !skipped.iter().any(|end| path.to_string_lossy().ends_with(end)));
        copy_files(&project.path(".cache"), files, &stored(name));
    }
}
