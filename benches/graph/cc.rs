//! The `cc` example with no change, beside ninja with `deps = gcc`. A case is a whole process.
//!
//! Both sides call one stand-in for the compiler, since a build with no change compiles nothing.

#[path = "../../examples/cc/includes.rs"]
mod includes;
#[path = "../../examples/cc/tasks.rs"]
mod tasks;
#[path = "../../examples/cc/toolchain.rs"]
mod toolchain;

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use restamp::CacheDir;
use restamp::task::{Status, TaskCache};

use crate::common::{Bench, Sample, child, let_files_age, run};

/// The first argument of a child that runs the example.
pub const CHILD: &str = "cc";

/// A debug build only shows that the benchmark runs.
const SOURCES: usize = if cfg!(debug_assertions) { 20 } else { 1_000 };
const HEADERS: usize = 500;
const HEADERS_EACH: usize = 100;

/// It answers the example's questions, and writes an output and a depfile with what it read.
const COMPILER: &str = r#"#!/bin/sh
case $* in
    --version) echo stand-in; exit ;;
    *-print-prog-name=*) echo sh; exit ;;
    *' -E -v '*) printf '#include <...> search starts here:\n include\n'; exit ;;
    *--help*) echo --dependency-file; exit ;;
esac
for word; do
    case $last in -c) source=$word ;; -o) output=$word ;; -MF) depfile=$word ;; esac
    case $word in *.o) objects="$objects $word" ;; --dependency-file=*) list=${word#*=} ;; esac
    last=$word
done
echo "$output" >"$output"
[ -z "$list" ] || echo "$output:$objects" >"$list"
[ -n "$depfile" ] || exit 0
{ printf '%s: %s' "$output" "$source"; sed 's|#include "\(.*\)"| include/\1 \\|' "$source"; echo; } >"$depfile"
"#;

pub fn beside_ninja(bench: &Bench) {
    let compiler = bench.scratch("stand-in-cc");
    fs::write(&compiler, COMPILER).unwrap();
    fs::set_permissions(&compiler, fs::Permissions::from_mode(0o755)).unwrap();
    let [root, ninja_root] = ["cc-ours", "cc-ninja"].map(|name| write_sources(bench.scratch(name)));
    fs::write(ninja_root.join("build.ninja"), ninja_file(&compiler)).unwrap();
    let ninja = || {
        let mut ninja = Command::new("ninja");
        ninja.current_dir(&ninja_root);
        ninja
    };
    let ours = |expected: Status| -> Sample {
        let mut child = child([CHILD, &expected.to_string()]);
        run(child.current_dir(&root).env("CC", &compiler).env("CFLAGS", "-Iinclude"))
    };

    run(&mut ninja());
    ours(Status::Ran);
    rustix::fs::sync();
    let_files_age();
    assert_eq!(ninja().output().unwrap().stdout, b"ninja: no work to do.\n");
    let known = ninja().args(["-t", "deps"]).output().unwrap().stdout;
    assert_eq!(String::from_utf8(known).unwrap().matches(".h\n").count(), SOURCES * HEADERS_EACH);

    let [ours, ninja] = bench.in_turn([&mut || ours(Status::UpToDate), &mut || run(&mut ninja())]);
    bench.ratio("no change, C with depfiles", ours.time, "ninja", ninja.time, Some(1.0));
}

/// Builds the working directory, and fails unless every task has the `expected` status.
pub fn serve(expected: &str) {
    let run = tasks::build(&TaskCache::new(&CacheDir::new(".", ".restamp").unwrap())).unwrap();
    let status = run.outcomes().next().unwrap().status();
    assert_eq!(status.to_string(), expected);
    assert_eq!(run.outcomes().filter(|outcome| outcome.status() == status).count(), SOURCES + 1);
}

fn write_sources(root: PathBuf) -> PathBuf {
    for dir in ["include", "src"] {
        fs::create_dir_all(root.join(dir)).unwrap();
    }
    for n in 0..HEADERS {
        fs::write(root.join(format!("include/h{n}.h")), format!("int f{n}(void);\n")).unwrap();
    }
    let mut random = fastrand::Rng::with_seed(1);
    for n in 0..SOURCES {
        let headers = random.choose_multiple(0..HEADERS, HEADERS_EACH);
        let lines = headers.iter().map(|header| format!("#include \"h{header}.h\"\n"));
        fs::write(root.join(format!("src/s{n}.c")), String::from_iter(lines)).unwrap();
    }
    root
}

fn ninja_file(compiler: &Path) -> String {
    let mut text = format!(
        "cc = {}\n\
         rule compile\n  command = $cc -Iinclude -c $in -o $out -MMD -MF $out.d\n  \
         depfile = $out.d\n  deps = gcc\n\
         rule link\n  command = $cc $in -o $out\n",
        compiler.display()
    );
    let mut link = String::from("build out/program: link");
    for n in 0..SOURCES {
        writeln!(text, "build out/objects/s{n}.o: compile src/s{n}.c").unwrap();
        write!(link, " out/objects/s{n}.o").unwrap();
    }
    text + &link + "\n"
}
