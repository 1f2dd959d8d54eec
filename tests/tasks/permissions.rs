//! Outputs that are private, and files that cannot be read.

use std::io;

use restamp::task::{Context, DiskStore, Entry, Outcome, Status::*, Task};

use crate::support::{Build, in_area, in_dir, never};

const MODES: [(&str, u32); 4] =
    [("out/key", 0o600), ("out/run", 0o700), ("out/team", 0o640), ("out/vault", 0o700)];

fn secrets() -> Task {
    Task::new("secrets").output_dir("out")
}

fn make_secrets(build: &Build) -> Outcome {
    let work = |_: &Context| {
        for name in ["key", "run", "team", "vault/inner", "public"] {
            build.chmod(build.write(format!("out/{name}"), name), 0o644);
        }
        build.chmod("out", 0o755);
        MODES.iter().for_each(|(name, mode)| build.chmod(name, *mode));
        io::Result::Ok(())
    };
    secrets().run(&build.tasks, work).unwrap()
}

#[track_caller]
fn expect_private(build: &Build) {
    // The umask may take more away.
    let umask = !build.mode(build.write(build.outside("probe"), "")) & 0o666;
    for (name, mode) in MODES {
        assert_eq!(build.mode(name), mode & !umask, "{name}");
    }
    for pack in build.packs() {
        let bytes = std::fs::read(pack).unwrap();
        let holds = |text: &str| {
            memchr::memmem::find(&bytes, blake3::hash(text.as_bytes()).as_bytes())
                .is_some_and(|at| bytes[at - 9] == 27)
        };
        assert_eq!(
            ["key", "run", "team", "vault/inner", "public"].map(holds),
            [false, false, false, false, true]
        );
    }
    let mut readable = build.cached("content.restamp-data/blobs");
    readable.retain(|blob| build.mode(blob) & 0o004 != 0);
    assert!(readable.iter().all(|blob| build.read(blob) == "public"), "{readable:?}");
    assert_eq!(build.mode("out/public"), 0o666 & !umask);
}

#[test]
fn a_private_output_is_private_in_every_store_and_after_a_restore() {
    let build = Build::new();
    let drive = build.outside("drive");
    let [build, other] =
        [build, Build::new()].map(|it| it.with(|tasks| tasks.remote(DiskStore::new(&drive))));
    make_secrets(&build);
    build.remove("out");
    for (checkout, status) in [(&build, Restored), (&other, Downloaded)] {
        assert_eq!(secrets().run(&checkout.tasks, never::<()>).unwrap().status(), status);
        expect_private(checkout);
    }
    let key = blake3::hash(b"key").to_hex();
    let blob = drive.join("content.restamp-data/blobs").join(&key[..2]).join(&key[..]);
    assert_eq!(build.mode(blob), 0o600);
}

#[test]
fn a_restore_makes_private_what_is_in_place_with_a_wider_mode() {
    let build = Build::new();
    make_secrets(&build);
    MODES.iter().for_each(|(name, mode)| build.chmod(name, mode | 0o044));
    build.remove("out/public");
    secrets().run(&build.tasks, never::<()>).unwrap();
    expect_private(&build);
    assert_eq!(build.warnings(), "");
}

#[test]
fn privacy_is_a_last_section_of_the_entry_and_no_part_of_the_output_hash() {
    let build = Build::new().unpacked();
    let private = make_secrets(&build);
    let bytes = std::fs::read(&build.entries()[0]).unwrap();
    // The nodes are out, key, public, run, team, vault and vault/inner.
    assert!(bytes.ends_with(&[0, 2, 0, 2, 1, 2, 0]));
    assert_eq!(Entry::from_bytes(&bytes).unwrap().to_bytes(), bytes);

    let public = secrets().force(true).run(&build.tasks, |_| {
        for name in ["key", "run", "team", "vault/inner", "public"] {
            build.write(format!("out/{name}"), name);
        }
        build.chmod("out/run", 0o755);
        io::Result::Ok(())
    });
    assert_eq!(public.unwrap().output_hash(), private.output_hash());
}

#[test]
fn the_sample_of_a_private_entry_is_restored() {
    let build = Build::new().unpacked();
    make_secrets(&build);
    std::fs::write(&build.entries()[0], include_bytes!("private-entry")).unwrap();
    build.remove("out");
    secrets().run(&build.tasks, never::<()>).unwrap();
    expect_private(&build);
}

#[test]
fn an_unreadable_file_in_an_output_goes_to_the_trash_and_the_task_runs() {
    let build = Build::new();
    build.unprivileged(|| {
        build.make(&in_dir(), "a=1 d/b=1");
        build.chmod(build.write("out/mine", "1"), 0o000);
        build.chmod("out/d", 0o000);
        build.expect(&in_dir(), "a=1 d/b=1", Restored);
        build.expect_warning("moved the file out/mine,");
    });
}

#[test]
fn an_unreadable_directory_in_an_area_is_left_alone() {
    let build = Build::new();
    build.unprivileged(|| {
        build.write("out/theirs/a", "1");
        build.chmod("out/theirs", 0o000);
        for (plan, status) in [("a=1", Ran), ("b=1", Ran), ("a=1", Restored)] {
            assert_eq!(build.make(&in_area(), plan).status(), status);
        }
        assert_eq!(build.mode("out/theirs"), 0);
        build.chmod("out/theirs", 0o755);
        assert_eq!(build.tree("out"), "a=1 theirs/a=1");
    });
}
