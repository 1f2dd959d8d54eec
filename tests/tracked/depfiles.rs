//! Depfiles as compilers write them, and as they must not be.

use std::process::Command;

use restamp::task::{Context, Event, Status, Task, TaskCache};
use restamp::{Error, ErrorKind};

use crate::common::{Project, with_slashes};

/// Checks that `text`, in which `@` stands for the root, makes each of `names` an input.
fn assert_lists(text: &str, names: &[&str]) {
    let p = Project::new();
    p.write("deps.d", text.replace('@', p.root().to_str().unwrap()));
    names.iter().for_each(|name| drop(p.write(name, "1")));
    let run = || p.track(|fs| Ok(fs.depfile(p.path("deps.d"))?));
    run();
    p.write("a.o", "the target");
    assert_eq!(run(), None, "{text}");
    for name in names {
        p.write(name, "2");
        assert_eq!(run(), Some(format!("{name} changed")), "{text}");
    }
}

#[test]
fn the_escapes_and_rules_of_gcc_clang_and_rustc_are_understood() {
    assert_lists("@/a.o: @/a.c \\\n @/b.h\n\n@/b.h:\n", &["a.c", "b.h"]);
    assert_lists("\u{feff}@/a.o @/a.d: \\\r\n  @/a.c\\\r\n\t@/b.h\r\n@/b.h:\r\n", &["a.c", "b.h"]);
    assert_lists(
        r"a.o: @/a\ b @/c\#d @/e$$f @/g\\\ h @/i\j @/k:l @/m\:n",
        &["a b", "c#d", "e$f", r"g\ h", r"i\j", "k:l", "m:n"],
    );
    assert_lists("C:\\out\\a.o D:/a.d : @/a.c # a remark\n", &["a.c"]);
    assert_lists("a.o:@/a.c\nb.o:: @/b.c | @/c.h", &["a.c", "b.c", "c.h"]);
    assert_lists("a.d: @/a#1.rs @/$b.rs\n\n@/a#1.rs:\n\n# env-dep:LANG=C\n", &["a#1.rs", "$b.rs"]);
}

#[test]
fn a_rule_may_have_no_prerequisite_and_a_phony_name_counts_only_if_it_is_a_file() {
    assert_lists("a.o:\n", &[]);
    assert_lists("a.o: @/a.c++m @/b.h always\n.PHONY: always @/b.h\n", &["a.c++m", "b.h"]);
}

#[cfg(target_os = "linux")]
#[test]
fn an_importer_of_gccs_modules_rests_and_runs_again_when_one_is_compiled_anew() {
    let p = Project::with(&[
        ("unit.h", "inline int unit() { return 1; }"),
        ("part.cc", "export module m:part;\nexport inline int part() { return 1; }"),
        ("m.cc", "export module m;\nexport import :part;"),
        ("main.cc", "import m;\nimport \"unit.h\";\nint main() { return part() + unit(); }"),
    ]);
    let compile = |source: &str| {
        let mut gcc = Command::new("g++");
        gcc.args(["-std=c++20", "-fmodules-ts", "-MMD", "-MP", "-c"]).args(source.split(' '));
        assert!(gcc.current_dir(p.root()).status().unwrap().success());
    };
    let status = |name: &str, module: Option<&str>| {
        let outputs = [format!("{name}.o"), format!("{name}.d")].into_iter();
        let outputs = outputs.chain(module.map(|it| format!("gcm.cache/{it}.gcm")));
        let run =
            outputs.fold(Task::new(name), Task::output).run(&TaskCache::new(&p.cache()), |task| {
                compile(&format!("{name}.cc"));
                task.fs().depfile(format!("{name}.d"))
            });
        run.unwrap().status()
    };
    let build = || [status("part", Some("m-part")), status("m", Some("m")), status("main", None)];
    compile("-x c++-header unit.h");
    assert_eq!([build(), build()], [[Status::Ran; 3], [Status::UpToDate; 3]]);
    p.write("part.cc", "export module m:part;\nexport inline int part() { return 2; }");
    assert_eq!(build(), [Status::Ran; 3]);
    p.write("unit.h", "inline int unit() { return 2; }");
    compile("-x c++-header unit.h");
    assert_eq!(build(), [Status::UpToDate, Status::UpToDate, Status::Ran]);
}

#[test]
fn an_import_whose_compiled_module_cannot_be_found_is_never_cached() {
    let p = Project::with(&[("a.d", "a.o: m.c++m\nCXX_IMPORTS += m.c++m\n")]);
    let runs = || p.track(|fs| Ok(fs.depfile_in(p.root(), p.path("a.d"))?)).is_some();
    assert_eq!([runs(), runs()], [true, true]);
}

#[test]
fn a_missing_or_malformed_depfile_is_an_error_with_its_line() {
    let p = Project::new();
    let error = || restamp::tracked(&p.store("s"), (), |fs| fs.depfile(p.path("a.d"))).unwrap_err();
    let missing: Error = error();
    assert_eq!((missing.kind(), missing.path()), (ErrorKind::Io, Some(&*p.path("a.d"))));
    for (text, problem) in [
        ("", "line 1: there is no rule"),
        ("# a remark\n\n", "line 2: there is no rule"),
        ("a.o: a.c\n\nb.h \\\n c.h\n", "line 3: a rule has no colon"),
        ("C:\\a.o C:\\a.c\n", "line 1: a rule has no colon"),
        ("a.o: a.c \\\n b.h \\\n", "line 2: the file ends in a continued line"),
        (": a.c\n", "line 1: a rule has no target"),
        ("a.o: a.c\n\0\0", "line 2: it is not text"),
    ] {
        p.write("a.d", text);
        let error = error();
        assert_eq!(error.kind(), ErrorKind::Depfile);
        assert!(error.to_string().ends_with(&format!("a.d: {problem}")), "{error}");
    }
}

#[test]
fn work_that_ignores_a_bad_depfile_is_not_remembered() {
    let p = Project::with(&[("a.d", "nonsense")]);
    let run = || p.track(|fs| fs.depfile(p.path("a.d")).or(Ok(())));
    assert!(run().is_some() && run().is_some());
}

#[test]
fn work_whose_depfile_lists_an_absent_file_is_not_remembered() {
    // The name is relative to another directory than the working one.
    let p = Project::with(&[("a.d", "a.o: a.c"), ("a.c", "")]);
    let run = || p.track(|fs| Ok(fs.depfile(p.path("a.d"))?));
    assert!(run().is_some() && run().is_some());
}

#[test]
fn relative_names_are_under_the_directory_in_which_the_compiler_ran() {
    let p = Project::with(&[("lib/a.c", ""), ("a.c", ""), ("a.h", ""), ("b.h", "")]);
    p.write("a.d", format!("a.o: a.c ../a.h {}", p.path("b.h").display()));
    let run = || p.track(|fs| Ok(fs.depfile_in(p.path("lib"), p.path("a.d"))?));
    run();
    p.write("a.c", "another file");
    assert_eq!(run(), None);
    for name in ["lib/a.c", "a.h", "b.h"] {
        p.write(name, "2");
        assert_eq!(run().map(with_slashes), Some(format!("{name} changed")));
    }
}

#[test]
fn a_task_whose_depfile_is_misread_is_told_why_it_is_not_cached() {
    let p = Project::with(&[("lib/a.c", ""), ("lib/b c.h", "")]);
    let (sender, warnings) = std::sync::mpsc::channel();
    let cache = TaskCache::new(&p.cache()).on_event(move |event| {
        if let Event::Warning { text, .. } = event {
            sender.send(text.to_string()).unwrap();
        }
    });
    let statuses = |dir: &str, text: &str| {
        let task = Task::new("t").input("case", (dir, text)).output("a.d");
        let work = |task: &Context| {
            p.write("a.d", text);
            task.fs().depfile_in(dir, "a.d")
        };
        [(); 2].map(|()| task.run(&cache, work).unwrap().status())
    };
    for (dir, text) in [("", "a.o: a.c"), ("lib", "a.o: b c.h")] {
        assert_eq!(statuses(dir, text), [Status::Ran; 2]);
        let said = String::from_iter(warnings.try_iter());
        assert!(said.contains("depfile_in") && said.contains("space"), "{said}");
        assert!(!said.contains("changed"), "{said}");
    }
    assert_eq!(statuses("lib", "a.o: a.c"), [Status::Ran, Status::UpToDate]);
}

const ODD_NAMES: [&str; 10] =
    ["a b", " two  spaces ", "c#d", "#", "e$f", "$(g)", "h:i", "j:", "é%*?[", "k'=;|"];

/// Checks that `compiler`, which writes `out/a.d`, runs again for each of `names` and only then.
fn assert_compiles_again(p: &Project, compiler: &mut Command, names: &[&str]) {
    let mut run = || {
        p.track(|fs| {
            let out = fs.output(p.path("out"))?;
            std::fs::create_dir_all(&out)?;
            assert!(compiler.status()?.success());
            Ok(fs.depfile(out.join("a.d"))?)
        })
    };
    run();
    p.write("unlisted", "");
    assert_eq!(run(), None, "{}", p.read("out/a.d"));
    for name in names {
        p.write(name, "\n");
        assert_eq!(run(), Some(format!("{name} changed")));
    }
}

fn assert_c_headers_count(compiler: &str, more_names: &[&str]) {
    let p = Project::new();
    let names = [&ODD_NAMES, more_names].concat();
    let include = |name: &&str| format!("#include \"{}\"\n", p.write(name, "").display());
    let source = p.write("a.c", String::from_iter(names.iter().map(include)));
    let mut compiler = Command::new(compiler);
    compiler.args(["-E", "-MD", "-MP", "-MF"]).arg(p.path("out/a.d"));
    assert_compiles_again(&p, compiler.arg("-o").arg(p.path("out/a b.i")).arg(source), &names);
}

#[test]
fn odd_names_in_the_c_compilers_own_depfile_count() {
    assert_c_headers_count("cc", &["l$$m"]);
}

#[test]
#[ignore = "it needs gcc and clang"]
fn odd_names_in_the_depfiles_of_gcc_and_clang_count() {
    assert_c_headers_count("gcc", &["l$$m", r"n\o", r"p\ q", r"r\#s", "t\tu"]);
    assert_c_headers_count("clang", &["l$$m"]);
}

#[test]
fn odd_names_in_rustcs_own_depfile_count() {
    let p = Project::new();
    let names = [&ODD_NAMES[..], &[r"n\o"]].concat();
    let include = |name: &&str| format!("const _: &str = include_str!({:?});", p.write(name, ""));
    let source = p.write("a.rs", String::from_iter(names.iter().map(include)));
    let mut rustc = Command::new("rustc");
    rustc.args(["--crate-type=lib", "--emit=dep-info", "--out-dir"]).arg(p.path("out"));
    assert_compiles_again(&p, rustc.arg(source), &names);
}
