//! After each of hundreds of random changes and failures, an incremental build equals a clean one.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use fastrand::Rng;
use restamp::Files;

use crate::common::Project;
use crate::{command, compile, outcome_of};

/// Some compete for one specifier.
const MODULES: [&str; 9] = ["a", "a/index", "b", "b/index", "c", "d", "e/f", "e/index", "g"];
const SPECIFIERS: [&str; 8] = ["a", "a/index.ts", "b", "c.js", "d", "e/f", "e", "g"];
const NAMES: [&str; 3] = ["x", "y", "z"];
const STEPS: usize = 150;

fn random_source(random: &mut Rng, module: &str) -> String {
    let mut text = String::new();
    let up = if module.contains('/') { ".." } else { "." };
    for name in NAMES {
        let from = format!("'{up}/{}'", random.choice(SPECIFIERS).unwrap());
        let other = random.choice(NAMES).unwrap();
        text += &match random.u8(..40) {
            0 => "const = broken;\n".into(),
            1 => "export * from 'external';\n".into(),
            2..7 => format!("export * from {from};\n"),
            7 => format!("export type * from {from};\n"),
            8..13 => format!("export {{ {other} as {name} }} from {from};\n"),
            13..16 => {
                format!("import {{ {other} as {name} }} from {from};\nexport {{ {name} }};\n")
            }
            16..19 => {
                format!("import {{ {other} as {name} }} from {from};\nconsole.log({name});\n")
            }
            19..29 => format!("export interface {name} {{}}\n"),
            _ => format!("export function {name}() {{ return 1; }}\n"),
        };
    }
    text
}

fn files_below(project: &Project, dir: &str) -> Vec<PathBuf> {
    project.mkdir(dir);
    Files::new(project.path(dir)).find().unwrap().into_iter().collect()
}

/// Each file's content, and each directory.
fn tree(project: &Project, dir: &str) -> BTreeMap<PathBuf, Option<String>> {
    let entry = |path: PathBuf| {
        (path.strip_prefix(project.path(dir)).unwrap().to_owned(), fs::read_to_string(&path).ok())
    };
    project.disk_state(dir).into_keys().map(entry).collect()
}

fn change_a_source(project: &Project, random: &mut Rng) {
    let module = random.choice(MODULES).unwrap();
    let file = format!("src/{module}.ts");
    match (random.u8(..10), random.choice(files_below(project, "src"))) {
        (0, Some(source)) => project.remove(source),
        (1, Some(source)) => project.rename(source, file),
        (2 | 3, Some(source)) => {
            _ = project.write(&source, project.read(&source) + "console.log(1);\n")
        }
        _ => _ = project.write(file, random_source(random, module)),
    }
}

/// Has a build fail or die partway through a change, which is then perhaps undone.
fn interrupt_a_build(project: &Project, random: &mut Rng) {
    let before = tree(project, "src");
    (0..3).for_each(|_| change_a_source(project, random));
    if random.bool() {
        // It compiles last, and its product cannot be written.
        project.write("src/z.ts", "");
        project.mkdir("out/z.js");
        assert_eq!(compile(project).code, 2);
        ["src/z.ts", "out/z.js"].into_iter().for_each(|name| project.remove(name));
    } else {
        let mut build = command(project, "src --out out");
        let mut build = build.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        // Any moment will do, also one before the start or after the end.
        std::thread::sleep(Duration::from_micros(random.u64(..15_000)));
        build.kill().unwrap();
        build.wait().unwrap();
    }
    if random.bool() {
        project.remove("src");
        for (name, text) in before {
            text.inspect(|text| _ = project.write(project.path("src").join(name), text));
        }
    }
}

fn damage_the_cache(project: &Project, random: &mut Rng) {
    let files = project.disk_state(".cache").into_keys();
    for file in files.filter(|file| file.extension().is_some_and(|it| it == "restamp-group")) {
        let mut bytes = fs::read(&file).unwrap();
        let at = random.usize(..bytes.len());
        bytes[at] ^= 1;
        fs::write(file, bytes).unwrap();
    }
}

fn prove(seed: u64) {
    let (project, mut random) = (Project::new(), Rng::with_seed(seed));
    for module in MODULES {
        project.write(format!("src/{module}.ts"), random_source(&mut random, module));
    }
    compile(&project);
    let (mut compiled, mut sources, mut products, mut errors) = (0, 0, 0, 0);
    for step in 0..STEPS {
        match (random.u8(..20), random.choice(files_below(&project, "out"))) {
            (0, Some(product)) => project.remove(product),
            (1, Some(product)) => _ = project.write(product, "altered"),
            (2, _) => damage_the_cache(&project, &mut random),
            (3..6, _) => interrupt_a_build(&project, &mut random),
            _ => change_a_source(&project, &mut random),
        }
        project.mkdir("src");
        let incremental = compile(&project);
        let clean = outcome_of(command(&project, "src --out clean/out --cache clean/cache"));
        let context = || format!("seed {seed}, step {step}: {:#?}", tree(&project, "src"));
        assert_eq!(incremental.stderr, clean.stderr, "{}", context());
        assert_eq!((incremental.code, clean.code < 2), (clean.code, true), "{}", context());
        assert_eq!(tree(&project, "out"), tree(&project, "clean/out"), "{}", context());
        project.remove("clean");

        compiled += incremental.stdout.iter().filter(|line| line.starts_with("src/")).count();
        sources += files_below(&project, "src").len();
        products += files_below(&project, "out").len();
        errors += clean.stderr.len();
    }
    // Else the builds could be equal for a poor reason.
    let counts = format!("{compiled} of {sources} compiled, {products} products, {errors} errors");
    assert!(3 * compiled < 2 * sources && 3 * products > sources && errors > STEPS / 2, "{counts}");
}

#[test]
fn incremental_builds_equal_clean_ones() {
    std::thread::scope(|scope| (1..=3).for_each(|seed| _ = scope.spawn(move || prove(seed))));
}
