//! Files and paths that are not what a tool expects, among its inputs and in its cache.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

use restamp::{CacheDir, ErrorKind, Hooks, Style};

use crate::common::{ALL_STYLES, Project, later, make_fifo, make_socket, name_of_bytes};
use crate::support::{Case, EDIT_STYLES, NOTHING, Tracker};
use crate::support::{cache_files, count, on_step, only_cache_file, works};

#[test]
fn odd_files_neither_hang_nor_fail_and_the_second_run_is_quiet() {
    Case::each(&ALL_STYLES, &[("odd/ancient", "text"), ("odd/new\nline", "")], |case| {
        let project = &case.project;
        project.link("odd/dangling", "nowhere");
        project.link("odd/loop", "loop");
        project.link("odd/up", "..");
        project.link("odd/endless", "/dev/zero");
        make_fifo(project.path("odd/fifo"));
        make_socket(project.path("odd/socket")).unwrap();
        project.set_mtime("odd/ancient", UNIX_EPOCH - Duration::new(86_400, 5));
        let not_unicode = project.write(name_of_bytes(b"odd/\xff\xfe"), "text");

        let entries = project.path("odd").read_dir().unwrap().map(|entry| entry.unwrap().path());
        let files: Vec<_> = entries.chain(["odd", "odd/loop/below"].map(Into::into)).collect();
        let run = || case.run_with(&files, || Ok(())).unwrap();
        assert_eq!(run().len(), files.len());
        assert_eq!([run(), later().apply(run), later().apply(run)], [NOTHING; 3]);

        project.remove(&not_unicode);
        assert!(run().contains(&project.names([not_unicode]).remove(0)));
    });
}

#[test]
fn names_that_differ_only_in_invalid_bytes_come_back_apart_and_whole() {
    let project = Project::new();
    let files = [b"\xfe", b"\xff"].map(|name| project.write(name_of_bytes(name), "text"));
    let run = |files| Tracker::DiffInputs.run(&project.store("s"), Style::Hash, files, |_| Ok(()));
    assert_eq!(run(&files).unwrap().unwrap().added().len(), 2);
    assert!(run(&[]).unwrap().unwrap().removed().iter().eq(&files));
}

#[test]
fn a_file_that_vanishes_mid_scan_is_absent_and_the_second_run_is_quiet() {
    Case::each(&EDIT_STYLES, &[("dir/gone", "1"), ("dir/kept", "2"), ("gone", "3")], |case| {
        case.project.link("link", "gone");
        let list = &["dir", "gone", "link"];
        let vanishing = |names: &[&str]| {
            let paths: Vec<_> = names.iter().map(|name| case.project.path(name)).collect();
            on_step(move |name, _| {
                paths.iter().filter(|_| name == "hash").for_each(|path| _ = fs::remove_file(path));
                Ok(())
            })
        };
        // So that `LastModified` reads them too, however slow this machine is.
        let future = std::time::SystemTime::now() + Duration::from_secs(3600);
        case.project.set_mtime("dir/gone", future);
        case.project.set_mtime("gone", future);
        assert_eq!(vanishing(&["dir/gone", "gone"]).apply(|| case.run(list)), list);
        assert_eq!(case.run(list), NOTHING);

        case.project.set_mtime(case.project.write("dir/fleeting", ""), future);
        assert_eq!(vanishing(&["dir/fleeting"]).apply(|| case.run(list)), NOTHING);
        assert_eq!(case.run(list), NOTHING);
    });
}

#[test]
fn a_file_that_becomes_a_fifo_or_shrinks_mid_scan_is_reported_again() {
    let swaps: [fn(&Path); 2] = [
        |path| {
            fs::remove_file(path).unwrap();
            make_fifo(path);
        },
        |path| fs::write(path, "short").unwrap(),
    ];
    for (swap, size) in swaps.into_iter().flat_map(|swap| [(swap, 100), (swap, 9 << 20)]) {
        let project = Project::new();
        let (path, once) = (project.write("file", vec![b'x'; size]), std::sync::Once::new());
        let hooks = on_step(move |name, _| {
            if name == "hash" {
                once.call_once(|| swap(&path));
            }
            Ok(())
        });
        hooks.apply(|| project.diff(Style::Hash, &["file"]));
        assert!(project.diff(Style::Hash, &["file"]).has_changes());
        assert!(!project.diff(Style::Hash, &["file"]).has_changes());
    }
}

#[test]
fn an_unreadable_file_or_directory_is_an_error_with_its_path() {
    for (locked, listed) in [("dir/a", "dir/a"), ("dir/a", "dir"), ("dir", "dir"), ("dir", "dir/a")]
    {
        Case::each(&[Style::Hash, Style::Full], &[("dir/a", "text")], |case| {
            case.project.unprivileged(|| {
                later().apply(|| case.run(&[listed]));
                let mode = case.project.mode(locked);
                case.project.chmod(locked, 0);
                let error = case.run_with(&[listed], || panic!("the work ran")).unwrap_err();
                assert_eq!(error.kind(), io::ErrorKind::PermissionDenied);
                let error = restamp::Error::from(error);
                assert!(error.path().unwrap().starts_with(case.project.path(locked)), "{error}");
                case.project.chmod(locked, mode);
                assert_eq!(case.run(&[listed]), NOTHING);
            });
        });
    }
}

#[test]
fn a_path_with_a_zero_byte_is_an_error_that_names_it() {
    let name = "nul\0byte";
    Case::each(&[Style::Hash], &[], |case| {
        let error = restamp::Error::from(case.run_with(&[name], || Ok(())).unwrap_err());
        assert_eq!(error.path(), Some(&*case.project.path(name)));
    });
}

#[test]
fn a_root_that_is_a_symlink_into_itself_has_one_normal_path_however_it_is_asked_for() {
    let project = Project::new();
    project.link("self", ".");
    let store = CacheDir::new(project.path("self"), ".cache").unwrap().store("store");
    let files = [project.path("self"), project.root().to_owned()];
    let report = Tracker::DiffInputs.run(&store, Style::Hash, &files, |_| Ok(())).unwrap().unwrap();
    assert_eq!(report.checked().len(), 1);
    assert!(files.iter().all(|file| report.changed().contains(file)));
}

#[test]
fn the_portable_path_and_the_unix_one_agree() {
    Case::each(&ALL_STYLES, &[("dir/deep/a", "a"), ("b", "b")], |case| {
        case.project.link("dir/link", "../b");
        later().apply(|| case.run(&["b", "dir", "dir/link"]));
        let before = case.project.disk_state(".cache");
        Hooks { portable: true, ..later() }.apply(|| case.run(&["b", "dir", "dir/link"]));
        assert_eq!(case.project.disk_state(".cache"), before);
    });
}

#[test]
fn any_name_is_a_store_of_its_own_inside_the_cache() {
    let long = "long".repeat(500);
    let names = ["", ".", "..", "../up", "/abs", "a/b", "a_b", "A_B", "CON", "\0", "é", &long];
    let project = Project::new();
    let stores = |name| [project.store(name), project.cache().sub(name).store(name)];
    for store in names.into_iter().flat_map(stores) {
        assert_eq!(count(&store).unwrap(), 1);
    }
    assert_eq!(cache_files(&project, "-record").len(), 2 * names.len());
}

#[test]
fn a_symlink_in_place_of_a_lock_is_an_error_and_makes_no_file_elsewhere() {
    let project = Project::new();
    count(&project.store("store")).unwrap();
    let lock = only_cache_file(&project, "-record").with_extension("restamp-lock");
    for target in [project.path("elsewhere"), project.path("no/such/place"), lock.clone()] {
        project.link(&lock, target);
        let error = count(&project.store("store")).unwrap_err();
        assert_eq!((error.kind(), error.path()), (ErrorKind::Io, Some(&*lock)));
        assert!(!project.exists("elsewhere") && !project.exists("no"));
    }
    project.cache().clear().unwrap();
    assert_eq!(count(&project.store("store")).unwrap(), 1);
}

#[test]
fn a_fifo_or_symlink_in_place_of_a_cache_file_is_neither_waited_for_nor_written_through() {
    for suffix in ["record", "marks", "temp", "lock"] {
        for is_fifo in [true, false] {
            let project = Project::with(&[("mine", "precious")]);
            works(&project.store("store"), 1);
            let path = only_cache_file(&project, "-record");
            let path = path.with_extension(format!("restamp-{suffix}"));
            let _ = fs::remove_file(&path);
            if is_fifo {
                make_fifo(&path)
            } else {
                project.link(&path, "../mine")
            }
            assert!(works(&project.store("store"), 2) && !works(&project.store("store"), 2));
            assert_eq!(project.read("mine"), "precious");
        }
    }
}

#[test]
fn a_fifo_or_symlink_in_place_of_a_journal_is_neither_waited_for_nor_written_through() {
    for is_fifo in [true, false] {
        let project = Project::with(&[("mine", "precious")]);
        let run = |name: &str| {
            restamp::tracked(&project.store("store"), name, |fs| fs.write(project.path(name), ""))
        };
        run("first").unwrap();
        let path = only_cache_file(&project, "-record").with_extension("restamp-journal");
        if is_fifo {
            make_fifo(&path)
        } else {
            project.link(&path, "../mine")
        }
        run("second").unwrap();
        assert!(project.exists("second") && !project.exists("first"));
        assert_eq!(project.read("mine"), "precious");
    }
}

#[test]
fn clearing_or_reading_what_is_not_there_creates_nothing() {
    let project = Project::new();
    let alone = restamp::CacheStore::new(project.path("dir/store")).unwrap();
    let touch_nothing = || {
        let before = project.disk_state(".");
        for store in
            [project.store("none"), project.cache().sub("sub").store("none"), alone.clone()]
        {
            store.clear().unwrap();
            assert_eq!(store.read::<u32>().unwrap(), None);
        }
        project.cache().sub("sub").clear().unwrap();
        assert_eq!(project.disk_state("."), before);
    };
    touch_nothing();
    count(&project.store("other")).unwrap();
    touch_nothing();
}
