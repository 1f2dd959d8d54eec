//! A second store behind the `Store` trait: one of the caller's own, and a directory.

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use restamp::Digest;
use restamp::task::{CacheLevel, DiskStore, Entry, KeptLocal, Reason, Status::*, Store, Summary};

use crate::common::{Project, fail};
use crate::support::{Build, in_area, in_dir};

const PLAN: &str = "a=one b*=two d/ l>a";

#[derive(Default)]
struct InMemory {
    entries: Mutex<HashMap<Digest, Vec<u8>>>,
    blobs: Mutex<HashMap<Digest, Vec<u8>>>,
}

impl Store for InMemory {
    fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>> {
        let Some(bytes) = self.entries.lock().unwrap().get(&key).cloned() else { return Ok(None) };
        let entry = Entry::from_bytes(&bytes)?;
        for blob in entry.blobs() {
            local.add_blob(&self.blobs.lock().unwrap()[&blob][..])?;
        }
        Ok(Some(entry))
    }

    fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()> {
        for blob in entry.blobs() {
            let mut content = Vec::new();
            local.open_blob(blob)?.read_to_end(&mut content)?;
            self.blobs.lock().unwrap().insert(blob, content);
        }
        self.entries.lock().unwrap().insert(key, entry.to_bytes());
        Ok(())
    }
}

fn client(store: &Arc<InMemory>) -> Build {
    Build::new().with(|tasks| tasks.remote(store.clone()))
}

#[test]
fn a_download_is_a_hit_that_stays_on_disk() {
    let (store, summary) = (Arc::default(), Summary::new());
    let ran = client(&store).make(&in_dir(), PLAN);
    let build = client(&store).with(|tasks| tasks.on_event(summary.observer()));
    build.expect(&in_dir(), PLAN, Downloaded);
    store.entries.lock().unwrap().clear();
    build.remove("out");
    assert_eq!(build.make(&in_dir(), PLAN).output_hash(), ran.output_hash());
    assert_eq!((summary.remote_hits(), summary.disk_hits(), summary.hit_rate()), (1, 1, 1.0));
}

#[test]
fn only_shared_tasks_that_are_worth_it_and_stay_in_the_root_are_published() {
    let store = Arc::default();
    let kept_local = |build: Build, task| build.make(&task, PLAN).kept_local().cloned();
    assert_eq!(kept_local(client(&store), in_dir().level(CacheLevel::Local)), None);
    let patient = client(&store).with(|tasks| tasks.share_threshold(Duration::from_secs(3600)));
    assert_eq!(kept_local(patient, in_dir()), Some(KeptLocal::TooQuick));
    let build = client(&store);
    let outside = build.outside("header");
    let task = in_dir().input_file(&outside);
    assert_eq!(kept_local(build, task), Some(KeptLocal::OutsideRoot(outside)));
    assert!(store.entries.lock().unwrap().is_empty());

    client(&store).make(&in_dir(), PLAN);
    client(&store).expect(&in_dir().level(CacheLevel::Local), PLAN, Ran);
}

#[test]
fn a_cleaned_task_runs_although_the_remote_has_it_even_after_a_failure() {
    let build = client(&Arc::default());
    build.make(&in_dir(), PLAN);
    build.tasks.clean("%", "%").unwrap();
    in_dir().run(&build.tasks, |_| fail::<String>()).unwrap_err();
    assert_eq!(build.expect(&in_dir(), PLAN, Ran), Reason::Cleaned);
}

#[test]
fn a_store_that_fails_costs_a_warning() {
    struct Down;
    impl Store for Down {
        fn fetch(&self, _: Digest, _: &DiskStore) -> io::Result<Option<Entry>> {
            Err(io::Error::other("no fetching"))
        }
        fn publish(&self, _: Digest, _: &Entry, _: &DiskStore) -> io::Result<()> {
            Err(io::Error::other("no publishing"))
        }
    }
    let build = Build::new().with(|tasks| tasks.remote(Down));
    build.expect(&in_dir(), PLAN, Ran);
    build.expect_warning("no fetching\nthe remote cache failed: no publishing");
    build.expect(&in_dir(), PLAN, UpToDate);
}

#[test]
fn wrong_content_from_a_store_is_not_used() {
    let store = Arc::default();
    client(&store).make(&in_dir(), PLAN);
    store.blobs.lock().unwrap().values_mut().for_each(|content| content[0] ^= 1);
    assert_eq!(client(&store).expect(&in_dir(), PLAN, Ran), Reason::EntryDamaged);
    client(&store).expect(&in_dir(), PLAN, Downloaded);
}

#[test]
fn an_entry_that_writes_outside_the_outputs_is_not_used() {
    // Each as long as `out/name`, so that only the checksum needs mending.
    for path in ["../names", "src/name", "out/../n", "out/.git", "out/in/n", "out/plan"] {
        let (store, task) = (Arc::default(), in_area().input_file("out/plan"));
        client(&store).make(&task, "name=1");
        for bytes in store.entries.lock().unwrap().values_mut() {
            let at = memchr::memmem::rfind(bytes, b"out/name").unwrap();
            bytes[at..at + 8].copy_from_slice(path.as_bytes());
            *bytes = restamp::fuzzing::seal(&bytes[52..]);
        }
        let build = client(&store);
        build.write("src/name", "mine");
        build.link("out/in", "../src");
        assert_eq!(build.make(&task, "name=1").status(), Ran, "{path}");
        assert_eq!([build.tree("src"), build.tree("out")], ["name=mine", "in>../src name=1"]);
        assert!(!build.exists("../names") && !build.exists("n") && build.trash().is_empty());
    }
}

fn on_drive(drive: &Path) -> Build {
    Build::new().with(|tasks| tasks.remote(DiskStore::new(drive)))
}

#[test]
fn a_directory_serves_as_the_remote_and_each_store_repairs_the_other() {
    let drive = Build::of(Project::new());
    let spoil = |build: &Build| build.blobs().iter().for_each(|it| drop(build.write(it, "bad")));
    let build = on_drive(&drive.path(".cache")).unpacked();
    build.make(&in_dir(), PLAN);
    spoil(&build);
    build.remove("out");
    build.expect(&in_dir(), PLAN, Downloaded);

    spoil(&drive);
    on_drive(&drive.path(".cache")).expect(&in_dir(), PLAN, Ran);
    on_drive(&drive.path(".cache")).expect(&in_dir(), PLAN, Downloaded);
}
