//! What belongs to a whole process: its environment and its working directory.

use std::path::Path;
use std::{env, fs, io};

use restamp::{CacheDir, TrackedFs, tracked};

use crate::common::Project;

const ROOT: &str = "RESTAMP_TEST_ROOT";
const SETTING: &str = "RESTAMP_TEST_SETTING";

/// Prints why each of three pieces of work ran, or `-`.
#[test]
#[ignore = "a child process of other tests"]
fn child_that_tracks() {
    let root = env::var(ROOT).expect("only other tests run this one");
    let cache = CacheDir::new(&root, ".cache").unwrap();
    let track = |store, work: &dyn Fn(&TrackedFs) -> io::Result<()>| {
        let mut cause = "-".to_owned();
        let work = |fs: &TrackedFs| work(fs).map(|()| cause = fs.cause().to_string());
        tracked(&cache.store(store), (), work).unwrap();
        eprintln!("{cause}");
    };
    track("variable", &|fs| {
        assert_eq!(fs.env(SETTING), env::var_os(SETTING));
        Ok(())
    });
    track("depfile", &|fs| Ok(fs.depfile(Path::new(&root).join("a.d"))?));
    track("relative", &|fs| fs.write("out/copy", fs.read("name")?));
}

fn project() -> Project {
    let p = Project::with(&[("name", "top"), ("sub/name", "sub")]);
    p.write("a.d", format!("a.o: {}\n\n# env-dep:{SETTING}=any\n", p.path("name").display()));
    p
}

fn causes(p: &Project, dir: &str, setting: Option<&str>) -> [String; 3] {
    let mut child = crate::common::own_test("process::child_that_tracks");
    child.current_dir(p.path(dir)).env(ROOT, p.root()).envs(setting.map(|it| (SETTING, it)));
    let printed = String::from_utf8(child.output().unwrap().stderr).unwrap();
    Vec::from_iter(printed.lines().map(String::from)).try_into().unwrap()
}

#[test]
fn a_variable_counts_by_its_value_which_is_not_stored() {
    let p = project();
    causes(&p, ".", None);
    let changed = format!("the variable {SETTING} changed");
    for setting in [Some(""), None, Some("other"), Some("a secret")] {
        assert_eq!(causes(&p, ".", setting), [&changed, &changed, "-"]);
        assert_eq!(causes(&p, ".", setting), ["-"; 3]);
    }
    for file in p.disk_state(".cache").into_keys().filter(|path| path.is_file()) {
        assert!(!String::from_utf8_lossy(&fs::read(file).unwrap()).contains("a secret"));
    }
}

#[test]
fn only_work_with_a_relative_path_depends_on_the_working_directory() {
    let p = project();
    causes(&p, ".", None);
    assert_eq!(causes(&p, "sub", None), ["-", "-", "the working directory changed"]);
    assert_eq!(p.read("sub/out/copy"), "sub");
    assert!(!p.exists("out"));
    assert_eq!(causes(&p.copy(), "sub", None)[2], "-");
}
