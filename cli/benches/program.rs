//! What the program costs as a whole process, beside treefmt, git and ninja.
//!
//! ```sh
//! cargo bench --package restamp-cli --bench program -- TREE
//! ```
//!
//! It needs those three, and room for a copy of the tree, which only the group `each` uses. The
//! other groups for `--only` are `run`, `crowd` and `memory`.

#[path = "../../benches/common/mod.rs"]
mod common;
#[allow(dead_code, reason = "this benchmark uses a part of it")]
#[path = "../../benches/trackers/git.rs"]
mod git;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use common::{Bench, Figure, let_files_age, run};
use git::Git;

const EACH: &str = "each --batch 1000 -- true";
const RUN: &str = "run -i src/** -o out -- touch out";
const INPUTS: usize = 1000;
const OTHER_RUNS: usize = 10_000;

fn main() {
    let bench = Bench::start("program");
    match bench.tree() {
        _ if !bench.wants("each") => {}
        Some(tree) => each(&bench, &tree),
        None => println!("`each` is not measured, since no tree was given"),
    }
    let groups: [(_, fn(&Bench)); 3] =
        [("run", beside_ninja), ("crowd", crowd), ("memory", memory)];
    groups.iter().filter(|(name, _)| bench.wants(name)).for_each(|(_, measure)| measure(&bench));
}

/// The words of `line` are separated by spaces.
fn restamp(root: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_restamp"));
    command.current_dir(root).env_remove("RESTAMP_REMOTE").args(line.split(' '));
    command
}

fn stdout_of(command: &mut Command) -> Vec<u8> {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?} failed");
    output.stdout
}

fn forecast(root: &Path, line: &str) -> String {
    let printed = stdout_of(&mut restamp(root, &line.replacen(' ', " --dry-run ", 1)));
    String::from_utf8_lossy(&printed).into_owned()
}

fn each(bench: &Bench, tree: &Path) {
    let root = &bench.scratch("tree");
    run(Command::new("cp").arg("-a").arg(tree).arg(root));
    // In Debian's Linux tree, this file ignores everything.
    let _ = (fs::remove_file(root.join(".gitignore")), fs::remove_dir_all(root.join(".git")));
    let config = "[formatter.nothing]\ncommand = 'true'\nincludes = ['*']\n";
    fs::write(root.join("treefmt.toml"), config).unwrap();
    let_files_age();
    let list = bench.scratch("list");
    let in_root = |args: &[&str]| stdout_of(Command::new("git").current_dir(root).args(args));
    in_root(&["init", "--quiet"]);
    let names = in_root(&["ls-files", "-z", "--others", "--exclude-standard"]);
    fs::write(&list, &names).unwrap();
    let git = Git::index(&root.join(".git"), root, &list);
    let (found, listed) =
        (forecast(root, EACH).lines().count(), names.split(|&it| it == 0).count());
    assert!(found.abs_diff(listed) <= 1 + listed / 100, "restamp finds {found}, and git {listed}");

    let their_cache = bench.scratch("treefmt");
    let treefmt = || {
        let mut command = Command::new("treefmt");
        run(command.arg("--quiet").current_dir(root).env("XDG_CACHE_HOME", &their_cache))
    };
    let [ours, theirs] = bench.in_turn([
        &mut || {
            let _ = fs::remove_dir_all(root.join(".restamp"));
            run(&mut restamp(root, EACH))
        },
        &mut || {
            let _ = fs::remove_dir_all(&their_cache);
            treefmt()
        },
    ]);
    bench.ratio("each, first run", ours.time, "treefmt", theirs.time, Some(1.5));

    assert_eq!(forecast(root, EACH), "");
    let_files_age();
    let [ours, theirs, status] =
        bench.in_turn([&mut || run(&mut restamp(root, EACH)), &mut || treefmt(), &mut || {
            run(&mut git.command(&["status"]))
        }]);
    bench.ratio("each, no change", ours.time, "treefmt", theirs.time, Some(0.3));
    bench.ratio("each, no change", ours.time, "git status", status.time, Some(1.0));
}

/// A project whose one rule is up to date, for restamp or else for ninja.
fn project(bench: &Bench, name: &str) -> PathBuf {
    let root = bench.scratch(name);
    fs::create_dir_all(root.join(".git")).unwrap();
    let inputs = Vec::from_iter((0..INPUTS).map(|n| format!("src/m{}/file{n}.c", n / 100)));
    for input in &inputs {
        fs::create_dir_all(root.join(input).parent().unwrap()).unwrap();
        fs::write(root.join(input), input).unwrap();
    }
    let rule =
        format!("rule touch\n  command = touch out\nbuild out: touch {}\n", inputs.join(" "));
    fs::write(root.join("build.ninja"), rule).unwrap();
    run(&mut if name == "ninja" { ninja(&root) } else { restamp(&root, RUN) });
    root
}

fn ninja(root: &Path) -> Command {
    let mut command = Command::new("ninja");
    command.current_dir(root);
    command
}

fn expect_up_to_date(root: &Path) {
    assert_eq!(forecast(root, RUN), "@run/out is up to date\n");
}

fn beside_ninja(bench: &Bench) {
    let [root, their_root] = ["restamp", "ninja"].map(|name| project(bench, name));
    let_files_age();
    expect_up_to_date(&root);
    assert_eq!(stdout_of(&mut ninja(&their_root)), b"ninja: no work to do.\n");
    let [ours, theirs] = bench
        .in_turn([&mut || run(&mut restamp(&root, RUN)), &mut || run(&mut ninja(&their_root))]);
    bench.ratio("run, 1,000 inputs, up to date", ours.time, "ninja", theirs.time, Some(1.5));
}

fn crowd(bench: &Bench) {
    let [crowded, alone] = ["crowded", "alone"].map(|name| project(bench, name));
    fs::create_dir(crowded.join("other")).unwrap();
    for n in 0..OTHER_RUNS {
        fs::write(crowded.join(format!("other/{n}.c")), n.to_string()).unwrap();
        let line = format!("run -i other/{n}.c -o other/{n}.o -- cp other/{n}.c other/{n}.o");
        run(&mut restamp(&crowded, &line));
    }
    let_files_age();
    expect_up_to_date(&crowded);
    let [ours, theirs] = bench.in_turn([&mut || run(&mut restamp(&crowded, RUN)), &mut || {
        run(&mut restamp(&alone, RUN))
    }]);
    bench.ratio("the same, among 10,000 runs", ours.time, "without them", theirs.time, Some(2.0));
}

/// The command itself reads restamp's peak, once it has printed everything.
fn memory(bench: &Bench) {
    let root = bench.scratch("memory");
    fs::create_dir_all(root.join(".git")).unwrap();
    let script = "head -c 1000000000 /dev/zero && grep VmHWM /proc/$PPID/status >peak";
    fs::write(root.join("flood"), script).unwrap();
    let mut command = restamp(&root, "run -i flood -- sh flood");
    assert!(command.stdout(Stdio::null()).stderr(Stdio::null()).status().unwrap().success());
    let line = fs::read_to_string(root.join("peak")).unwrap();
    let kilobytes: f64 = line.split_whitespace().nth(1).unwrap().parse().unwrap();
    bench.limit(
        "run, memory while printing 1 GB",
        Figure::Bytes(kilobytes * 1024.0),
        Figure::Bytes(100e6),
    );
}
