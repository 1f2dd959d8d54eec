//! The C build, with a real compiler.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use fastrand::Rng;

use crate::common::Project;

const SAMPLE: [(&str, &str); 6] = [
    (
        "main.c",
        "#include <stdio.h>\n#include \"sum.h\"\nint main() { printf(\"%d\", sum() + TEN); }\n",
    ),
    (
        "my lib/sum.c",
        "\u{feff}#include \"one.h\"\r\n#if 0\n#include \"never.h\"\n#endif\nint sum() { return ONE; }\n",
    ),
    ("include/sum.h", "#include \"ten.h\"\nint sum();\n"),
    ("include/one.h", "#define ONE 1\n"),
    ("include/ten.h", "#define TEN 10\n"),
    ("include/never.h", ""),
];
const ALL: [&str; 3] = ["link", "main.c", "my lib/sum.c"];

fn cc(project: &Project) -> Command {
    let mut cc = project.example("cc");
    cc.env("CFLAGS", "-g -Ifirst -Iinclude").env_remove("CC").env_remove("LDLIBS");
    cc
}

/// The sorted ids of the tasks that ran, in a build that succeeds with no warning.
#[track_caller]
fn build_with(cc: &mut Command) -> Vec<String> {
    let output = cc.output().unwrap();
    assert_eq!(
        (String::from_utf8_lossy(&output.stderr), output.status.code()),
        ("".into(), Some(0))
    );
    let printed = String::from_utf8(output.stdout).unwrap();
    let mut ran = Vec::from_iter(
        printed.lines().filter_map(|line| Some(line.split_once(" runs: ")?.0.into())),
    );
    ran.sort();
    ran
}

#[track_caller]
fn expect(project: &Project, ran: &[&str], prints: &str) {
    assert_eq!(build_with(&mut cc(project)), ran);
    assert_eq!(
        Command::new(project.path("out/program")).output().unwrap().stdout,
        prints.as_bytes()
    );
}

/// Each file below `out`, with the hash of its content.
fn outputs(project: &Project) -> BTreeMap<String, blake3::Hash> {
    let files = project.disk_state("out").into_keys().filter(|path| path.is_file());
    let hash = |file: &Path| blake3::hash(&std::fs::read(file).unwrap());
    files.map(|file| (project.names([&file]).remove(0), hash(&file))).collect()
}

fn built() -> Project {
    let project = Project::with(&SAMPLE);
    expect(&project, &ALL, "11");
    project
}

#[test]
fn an_edit_compiles_only_what_includes_it_and_going_back_compiles_nothing() {
    let project = built();
    expect(&project, &[], "11");
    project.write("include/never.h", "#error\n");
    expect(&project, &[], "11");
    project.write("include/ten.h", "#define TEN 20\n");
    expect(&project, &["link", "main.c"], "21");
    project.write("include/ten.h", "#define TEN 10\n");
    expect(&project, &[], "11");
}

#[test]
fn a_comment_or_one_more_header_does_not_link_again() {
    let project = built();
    project.write("include/one.h", "#define ONE 1 // one\n#include \"never.h\"\n");
    expect(&project, &["my lib/sum.c"], "11");
}

#[test]
fn a_new_header_that_shadows_another_is_seen() {
    let project = built();
    project.write("first/one.h", "#define ONE 2\n");
    expect(&project, &["link", "my lib/sum.c"], "12");
    project.write("my lib/one.h", "#define ONE 3\n");
    expect(&project, &["link", "my lib/sum.c"], "13");
    // `sum.h` finds its neighbour first, so this one shadows nothing.
    project.write("first/ten.h", "#error\n");
    expect(&project, &[], "13");
    project
        .write("first/stdio.h", "#include_next <stdio.h>\n#define printf(_, n) puts(\"mine\")\n");
    expect(&project, &["link", "main.c"], "mine\n");
    ["first", "my lib/one.h"].into_iter().for_each(|path| project.remove(path));
    expect(&project, &[], "11");
}

#[test]
fn a_second_checkout_on_the_same_store_compiles_nothing_and_gets_what_it_would_make() {
    let [first, second] = [(); 2].map(|()| Project::with(&SAMPLE));
    let build = |project| build_with(cc(project).arg("--store").arg(first.outside("store")));
    assert_eq!(build(&first), ALL);
    assert_eq!(build(&second), [""; 0]);
    assert_eq!(outputs(&second), outputs(&built()));
}

#[test]
fn a_failure_shows_the_compilers_message_and_the_missing_header_mends_it() {
    let project = Project::new();
    let complaint = || {
        let output = cc(&project).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(complaint().contains("there is no C file"));
    project.write("-main.c", "#include \"absent.h\"\nint main() {}\n");
    assert!(complaint().contains("absent.h"));
    project.write("absent.h", "");
    expect(&project, &["-main.c", "link"], "");
}

#[test]
fn after_random_edits_renames_and_deletions_the_outputs_are_a_clean_builds() {
    let random = &mut Rng::with_seed(1);
    let mut files = BTreeMap::from([
        ("main.c".to_owned(), "int main() {}\n".to_owned()),
        ("include/a.h".to_owned(), "#define A 0\n".to_owned()),
        ("include/b.h".to_owned(), "#define B 0\n".to_owned()),
    ]);
    let project = Project::new();
    files.iter().for_each(|(name, text)| drop(project.write(name, text)));
    for step in 0..24 {
        let dir = random.choice(["first", "src", "src/deep"]).unwrap();
        let header = random.choice(["a", "b"]).unwrap();
        let constant = header.to_uppercase();
        let movable = files.keys().filter(|name| name.starts_with(['f', 's'])).cloned();
        let old = random.choice(Vec::from_iter(movable));
        let new = match (random.u8(..5), old) {
            (0, Some(old)) => {
                files.remove(&old);
                project.remove(old);
                None
            }
            (1, Some(old)) => {
                project.remove(&old);
                Some((
                    format!("{dir}/{}", old.rsplit('/').next().unwrap()),
                    files.remove(&old).unwrap(),
                ))
            }
            (2 | 3, _) => {
                let dir = if random.bool() { dir } else { "include" };
                Some((
                    format!("{dir}/{header}.h"),
                    format!("#define {constant} {}\n", random.u8(..3)),
                ))
            }
            _ => Some((
                format!("{dir}/s{}.c", random.u8(..2)),
                format!("#include \"{header}.h\"\nint v{step} = {constant};\n"),
            )),
        };
        if let Some((name, text)) = new {
            project.write(&name, &text);
            files.insert(name, text);
        }
        build_with(&mut cc(&project));
        if step % 3 == 2 {
            let clean = Project::new();
            files.iter().for_each(|(name, text)| drop(clean.write(name, text)));
            build_with(&mut cc(&clean));
            assert_eq!(outputs(&project), outputs(&clean), "after step {step}: {files:?}");
        }
    }
}

/// Builds with these variables, and gives the program's exit code. A second build must do nothing.
#[track_caller]
fn exit_code(project: &Project, variables: &[(&str, &str)]) -> i32 {
    let build = || build_with(cc(project).env("CFLAGS", "").envs(variables.iter().copied()));
    build();
    assert_eq!(build(), [""; 0], "{variables:?}");
    Command::new(project.path("out/program")).status().unwrap().code().unwrap()
}

fn shell(project: &Project, line: &str) {
    let mut shell = Command::new("sh");
    assert!(shell.args(["-ec", line]).current_dir(project.root()).status().unwrap().success());
}

/// Checks that the program returns `N` after `change`, a line of shell, for two values of `N`.
#[track_caller]
fn assert_follows(main: &str, variable: (&str, &str), change: &str) {
    let project = Project::with(&[("src/the main.c", main)]);
    for number in [1, 2] {
        shell(&project, &format!("N={number}; mkdir -p v1 v2; {change}"));
        assert_eq!(exit_code(&project, &[variable]), number, "{variable:?} after {change}");
    }
}

#[test]
fn a_header_counts_however_the_compiler_comes_by_it() {
    let main = "#include <n.h>\nint main() { return N; }";
    let define = r##"echo "#define N $N" >"##;
    assert_follows(main, ("CFLAGS", "-isystem v1"), &format!("{define} v1/n.h"));
    assert_follows(main, ("CFLAGS", "-isystem v2 -isystem v1"), &format!("{define} v$N/n.h"));
    assert_follows(main, ("CPATH", "v2:v1"), &format!("{define} v$N/n.h"));
    let precompile = format!("{define} v1/h; cc -x c-header v1/h -o v1/n.h.gch");
    assert_follows(main, ("CFLAGS", "-Iv1"), &precompile);
    assert_follows("int main() { return N; }", ("CFLAGS", "-include v1/n.h"), &precompile);
}

#[test]
fn the_compiler_its_helpers_and_files_of_flags_count_by_their_content() {
    let main = "int main() { return N; }";
    let script = |name, line| {
        format!("printf '#!/bin/sh\\nexec {line} \"$@\"' $N > {name}; chmod +x {name}")
    };
    assert_follows(main, ("CC", "v1/cc"), &script("v1/cc", "cc -DN=%s"));
    assert_follows(main, ("CFLAGS", "@v1/flags"), "echo -DN=$N > v1/flags");
    let main = r#"int main() { int n; __asm__("movl $N, %0" : "=r"(n)); return n; }"#;
    if cfg!(target_arch = "x86_64") {
        assert_follows(main, ("CFLAGS", "-Bv1/"), &script("v1/as", "as --defsym N=%s"));
    }
}

#[cfg(target_os = "linux")]
#[test]
fn what_the_assembler_and_the_linker_read_counts() {
    let main = "extern char n;\nint main() { return n - '0'; }";
    let embedding = format!(r#"__asm__(".data; n: .incbin \"v1/n\"; .text"); {main}"#);
    assert_follows(&embedding, ("CFLAGS", "-g"), "echo $N > v1/n");
    let archive =
        |dir| format!("echo \"char n = '$N';\" | cc -xc -c - -o n.o; ar rc {dir}/libn.a n.o");
    assert_follows(main, ("LDLIBS", "v1/libn.a"), &archive("v1"));
    assert_follows(main, ("LDLIBS", "-Lv2 -Lv1 -ln"), &archive("v$N"));
    let script = r#"echo "SECTIONS { .n : { n = .; BYTE(48 + $N) } } INSERT AFTER .data;" > n.ld"#;
    assert_follows(main, ("LDLIBS", "-Wl,-T,n.ld"), script);
}

#[cfg(target_os = "linux")]
#[test]
fn side_outputs_come_back_and_nothing_points_into_another_checkout() {
    let [first, second] = [(); 2].map(|()| Project::with(&[("main.c", "int main() {}")]));
    let build = |project| {
        let mut cc = cc(project);
        cc.env("CFLAGS", "-g -gsplit-dwarf --coverage -fstack-usage");
        build_with(cc.arg("--store").arg(first.outside("store")))
    };
    let kinds = |project| {
        Vec::from_iter(
            outputs(project).keys().filter_map(|it| Some(it.rsplit_once('.')?.1.to_owned())),
        )
    };
    build(&first);
    first.remove("out");
    assert_eq!(build(&first), [""; 0]);
    assert_eq!(build(&second), ["link", "main.c"]);
    shell(&second, "out/program");
    assert_eq!(kinds(&first), ["dwo", "gcno", "o", "su"]);
    assert_eq!(kinds(&second), ["dwo", "gcda", "gcno", "o", "su"]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_link_whose_inputs_the_linker_cannot_name_is_not_cached() {
    let project = Project::with(&[("main.c", "int main() {}")]);
    let build = || cc(&project).env("CFLAGS", "-flto").output().unwrap();
    assert!(build().status.success());
    let printed = String::from_utf8(build().stdout).unwrap();
    assert!(printed.contains("link runs") && !printed.contains("main.c runs"), "{printed}");
}

#[test]
fn a_source_whose_path_is_longer_than_a_name_may_be_is_compiled() {
    let project =
        Project::with(&[(&format!("{}main.c", "directory/".repeat(30)), "int main() {}")]);
    assert_eq!(exit_code(&project, &[]), 0);
}
