//! Build scripts under real Cargo.
//!
//! The scratch crate's script only starts this test binary, so that restamp is not compiled again.

mod native;

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{env, fs, io, thread};

use restamp::{CacheDir, Files, TrackedFs, cargo_directives, tracked};

use crate::common::Project;

/// Cargo does not notice a write in the tick of the clock in which it started a script.
const TICK: Duration = Duration::from_millis(30);

struct Crate(Project);

impl Crate {
    /// A crate with `target` inside it, whose script does `job` and whose program prints the answer.
    fn new(job: &str, files: &[(&str, &str)]) -> Crate {
        let (project, tests) = (Project::with(files), env::current_exe().unwrap());
        let script = format!(
            r#"fn main() {{
                let mut script = std::process::Command::new({tests:?});
                script.args(["--ignored", "--exact", "--nocapture", "build_scripts::script"]);
                assert!(script.env("RESTAMP_TEST_JOB", {job:?}).status().unwrap().success());
            }}"#
        );
        project.write("build.rs", script);
        project.write("Cargo.toml", "[package]\nname = 'scratch'\nedition = '2024'\n[workspace]");
        if !project.exists("src/main.rs") {
            project.write("src/main.rs", r#"fn main() { print!(env!("ANSWER")) }"#);
        }
        Crate(project)
    }

    /// Gives what the program and Cargo print.
    fn run(&self, cflags: &str) -> (String, String) {
        thread::sleep(TICK);
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["run", "--offline", "-v", "--target-dir", "target", "--color=never"]);
        let others = env::var_os("PATH").unwrap();
        let own = ["early", "late"].map(|dir| self.0.path(dir)).into_iter();
        cargo.env("PATH", env::join_paths(own.chain(env::split_paths(&others))).unwrap());
        let output = cargo.env("CFLAGS", cflags).current_dir(self.0.root()).output().unwrap();
        let [answer, log] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        assert!(output.status.success(), "{log}");
        (answer, log)
    }

    /// Asserts the answer of a build, and that the next one does nothing.
    #[track_caller]
    fn expect(&self, answer: &str) {
        assert_eq!(self.run("").0, answer);
        self.expect_rest();
    }

    #[track_caller]
    fn expect_rest(&self) {
        let (_, log) = self.run("");
        assert!(log.contains("Fresh scratch") && !log.contains("warning"), "{log}");
    }

    #[track_caller]
    fn expect_warning(&self, answer: &str) {
        let (printed, log) = self.run("");
        assert_eq!(printed, answer);
        assert!(log.contains("runs in every build") && log.contains("subdirectory"), "{log}");
    }
}

#[test]
#[ignore = "the build script of other tests"]
fn script() {
    let job = env::var("RESTAMP_TEST_JOB").unwrap();
    // The test runner has left its own line open.
    println!();
    thread::sleep(TICK);
    if job == "native" {
        return native::main().unwrap();
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap());
    let work = |fs: &TrackedFs| {
        let answer = match Vec::from_iter(job.split(' '))[..] {
            ["read", path] => fs.read_to_string(path).unwrap_or("none".into()),
            ["read-out", path] => fs.read_to_string(out.join(path))?,
            ["program", name] => fs.program(name).and_then(fs::read_to_string)?,
            ["exists", path] => fs.exists(path).to_string(),
            ["find", start, glob] => {
                fs.find(&Files::new(start).include(glob).gitignore(true))?.len().to_string()
            }
            _ => panic!("no such job: {job}"),
        };
        io::Result::Ok(fs.cargo(&format!("rustc-env=ANSWER={answer}"))?)
    };
    // As a script does that lays out headers for a compiler.
    fs::write(out.join("made"), "made").unwrap();
    drop(fs::remove_file(out.join("alias")));
    crate::common::symlink(env::current_dir().unwrap().join("texts"), out.join("alias")).unwrap();
    let store = CacheDir::new(".", out.join("cache")).unwrap().store("work");
    tracked(&store, (), work).unwrap();
    print!("cargo::rerun-if-changed=build.rs\n{}", cargo_directives(&store).unwrap());
}

#[test]
fn a_symlink_on_the_way_to_a_file_may_be_repointed() {
    let it =
        Crate::new("read sdk/now/name", &[("sdk/1/a", "a"), ("sdk/1/b", "b"), ("2/name", "2")]);
    it.0.link("sdk/now", "1");
    it.0.link("sdk/1/name", "a");
    it.expect("a");
    it.0.link("sdk/1/name", "b");
    it.expect("b");
    it.0.link("sdk/now", "../2");
    it.expect("2");
}

#[test]
fn an_absent_file_lets_the_script_rest_until_it_comes_even_with_an_old_time() {
    for path in ["name", "../beside/deep/name"] {
        let it = Crate::new(&format!("read {path}"), &[("old", "here")]);
        it.expect("none");
        it.0.rename("old", path);
        it.expect("here");
        it.0.remove(path);
        it.expect("none");
    }
}

#[test]
fn a_program_counts_by_its_content_and_by_what_comes_before_it_on_the_path() {
    let it = Crate::new("program tool", &[]);
    for (place, content) in [("late/tool", "1"), ("late/tool", "2"), ("early/tool", "3")] {
        it.0.chmod(it.0.write(place, content), 0o755);
        it.expect(content);
    }
}

#[test]
fn a_look_for_a_directory_counts_by_its_answer_alone() {
    let it = Crate::new("exists .git", &[]);
    it.expect("false");
    it.0.mkdir(".git");
    it.expect("true");
    it.0.write(".git/index", "");
    it.expect_rest();
    it.0.remove(".git");
    assert_eq!(it.run("").0, "false");
}

#[test]
fn what_the_script_makes_in_out_dir_is_no_input_but_what_it_links_to_is() {
    Crate::new("read-out made", &[]).expect("made");
    let it = Crate::new("read-out alias/a", &[("texts/a", "1")]);
    it.expect("1");
    it.0.write("texts/a", "2");
    it.expect("2");
}

#[test]
fn a_search_counts_with_the_rules_above_it_and_may_start_beside_target() {
    for job in ["find texts/en *", "find . texts/en/*"] {
        let files =
            [(".git/HEAD", ""), (".gitignore", "a"), ("texts/en/a", ""), ("texts/en/b", "")];
        let it = Crate::new(job, &files);
        it.expect("1");
        it.0.write(".gitignore", "");
        assert_eq!(it.run("").0, "2");
        it.0.write("texts/.gitignore", "a");
        assert_eq!(it.run("").0, "1");
        it.0.write(".git/info/exclude", "b");
        it.expect("0");
    }
}

#[test]
fn what_cargo_cannot_watch_gives_a_warning_and_is_never_stale() {
    let it = Crate::new("find . *.txt", &[]);
    it.expect_warning("0");
    it.0.write("a.txt", "");
    it.expect_warning("1");

    let it = Crate::new("read name", &[("a", "a"), ("b", "b")]);
    for target in ["a", "b"] {
        it.0.link("name", target);
        it.expect_warning(target);
    }
}

#[test]
fn the_manuals_recipe_links_when_its_work_is_skipped_and_follows_cflags_and_headers() {
    assert!(
        include_str!("../../../docs/build-script.md")
            .contains(&include_str!("native.rs").replace("pub fn", "fn"))
    );
    let main = r#"unsafe extern "C" { safe fn sum() -> i32; } fn main() { print!("{}", sum()) }"#;
    let source = "#include \"a.h\"\nint sum(void) { return A + B; }";
    let files = [("src/main.rs", main), ("native/sum.c", source), ("native/a.h", "#define A 1")];
    let it = Crate::new("native", &files);
    let archive = || it.0.disk_state("target").into_iter().find(|it| it.0.ends_with("libnative.a"));
    assert_eq!(it.run("-DB=10").0, "11");
    assert!(it.run("-DB=10").1.contains("Fresh scratch"));

    let before = archive().unwrap();
    it.0.write("native/a.h", "#define A 1");
    let (answer, log) = it.run("-DB=10");
    assert!(log.contains("build-script-build"), "{log}");
    assert_eq!((&answer[..], archive().unwrap()), ("11", before));

    assert_eq!(it.run("-DB=20").0, "21");
    it.0.write("native/a.h", "#define A 2");
    assert_eq!(it.run("-DB=20").0, "22");
}
