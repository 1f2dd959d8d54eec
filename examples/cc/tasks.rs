//! The graph: a task for each C file, and then a link.
//!
//! The rule is to ask each tool what it read and wrote, and not to cache where it cannot say.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

use anyhow::{Context as _, Result, ensure};
use restamp::Files;
use restamp::graph::{Context, Graph, Run};
use restamp::task::{CacheLevel, Task, TaskCache};

use super::includes::look_for_headers;
use super::toolchain::Toolchain;

const PROGRAM: &str = "out/program";
/// With a flag that holds one of these, a tool reads or writes a file and does not say which.
const UNTOLD: [&str; 4] = ["-fprofile-use", "-fauto-profile", "-fbranch-probabilities", "-Map"];
/// With only flags that start so, the compiler writes nothing but the object.
const PLAIN: [&str; 5] = ["-I", "-D", "-U", "-O", "-std="];

pub fn build(cache: &TaskCache) -> Result<Run> {
    let cc = &env::var("CC").unwrap_or("cc".into());
    let (cflags, libraries) = (&words("CFLAGS"), &words("LDLIBS"));
    let flags = &[&cflags[..], libraries].concat();
    let tools = &LazyLock::new(|| Toolchain::ask(cc, cflags));
    // `cc` may be a script that stays the same while the compiler behind it changes.
    let version = Command::new(cc).arg("--version").output();
    let version = version.with_context(|| format!("cannot run {cc}"))?.stdout;
    let task = |id: &str, flags: &[String]| {
        let task = Task::new(id).input("compiler", (cc, &version)).input("flags", flags);
        let is_untold = flags.iter().any(|flag| UNTOLD.iter().any(|it| flag.contains(it)));
        task.level(if is_untold { CacheLevel::Off } else { CacheLevel::Shared })
    };
    let is_plain = cflags.iter().all(|flag| PLAIN.iter().any(|it| flag.starts_with(it)));

    let mut graph = Graph::new();
    let mut objects = Vec::new();
    for source in Files::new(".").include("**/*.c").exclude("out").find()?.iter() {
        let source = source.strip_prefix(".").unwrap_or(source).to_string_lossy().into_owned();
        // A name made from the whole path could be too long, and ld does not escape a space.
        let name = format!("out/objects/{}", &blake3::hash(source.as_bytes()).to_hex()[..16]);
        let compile = task(&source, cflags).input_file(&source).env("CPATH").env("C_INCLUDE_PATH");
        // Files such as `.dwo` and `.gcno` appear beside the object, so that then gets a directory.
        let (compile, object) = match is_plain {
            true => (compile.output(format!("{name}.o")), format!("{name}.o")),
            false => (compile.output_dir(&name), format!("{name}/source.o")),
        };
        let compile = graph.add(compile, move |task| {
            let embeds = look_for_headers(task, source.as_ref(), cflags, tools);
            // A depfile is no output, so a change to it alone does not reach the link.
            let scratch = tempfile::tempdir()?;
            let [headers, embedded] = ["cc.d", "as.d"].map(|name| scratch.path().join(name));
            let mut command = Command::new(cc);
            command.args(cflags).args(["-pipe", "-c", &format!("./{source}"), "-o", &object]);
            if tools.assembler_has_depfile {
                command.args(["-Xassembler", "--MD", "-Xassembler"]).arg(&embedded);
            }
            run(task, command.args(["-MD", "-MF"]).arg(&headers), cflags, &tools.helpers[..2])?;
            task.fs().depfile(headers)?;
            if tools.assembler_has_depfile || embeds {
                // Work that could not read its depfile is not cached, which is all that is needed.
                strip_source_name(&embedded, &source);
                drop(task.fs().depfile(embedded));
            }
            tie_if_it_names_the_root(task, &object)?;
            anyhow::Ok(object.clone())
        });
        objects.push(compile.handle());
    }
    ensure!(!objects.is_empty(), "there is no C file below this directory");

    let to_link = objects.clone();
    let link = task("link", flags).env("LIBRARY_PATH").output(PROGRAM);
    let link = graph.add(link, move |task| {
        look_for_libraries(task, flags);
        let scratch = tempfile::tempdir()?;
        let depfile = scratch.path().join("ld.d");
        let objects = to_link.iter().map(|object| task.value(*object));
        let mut command = Command::new(cc);
        command.args(cflags).args(objects.collect::<Result<Vec<_>, _>>()?).args(libraries);
        if tools.linker_has_depfile {
            command.arg("-Xlinker").arg(format!("--dependency-file={}", depfile.display()));
        }
        run(task, command.args(["-o", PROGRAM]), flags, &tools.helpers[2..])?;
        drop(task.fs().depfile(depfile));
        tie_if_it_names_the_root(task, PROGRAM)
    });
    let link = objects.iter().fold(link, |link, object| link.depends_on(object)).handle();

    graph.prune(cache)?;
    Ok(graph.plan(cache, [link])?.run()?)
}

fn words(variable: &str) -> Vec<String> {
    env::var(variable).unwrap_or_default().split_whitespace().map(String::from).collect()
}

/// What the compiler prints goes through the task's log, so that a hit shows its warnings again.
fn run(task: &Context, compiler: &mut Command, flags: &[String], helpers: &[String]) -> Result<()> {
    task.fs().program(compiler.get_program())?;
    // Not every compiler has each helper. One that is absent is recorded as that.
    helpers.iter().for_each(|helper| drop(task.fs().program(helper)));
    // No depfile lists the file of `@flags`, `-specs=file` or `-fplugin=file`.
    let named = flags.iter().filter_map(|flag| Some(flag.rsplit_once(['@', '='])?.1));
    named.filter(|name| task.path(name).is_file()).for_each(|name| task.fs().input(name));
    // Debug information would otherwise hold the path of this checkout.
    compiler.arg(format!("-ffile-prefix-map={}=.", task.root().display()));
    let output = compiler.current_dir(task.root()).env("PWD", task.root()).output()?;
    String::from_utf8_lossy(&output.stderr).lines().for_each(|line| task.log(line));
    ensure!(output.status.success(), "the compiler ended with {}", output.status);
    Ok(())
}

/// The assembler ends its list with the source's bare name, which is a label and not a path.
fn strip_source_name(depfile: &Path, source: &str) -> Option<()> {
    let name = Path::new(source).file_name()?.to_str()?.replace(' ', "\\ ").replace('$', "$$");
    let text = fs::read_to_string(depfile).ok()?;
    fs::write(depfile, format!("{} \n", text.trim_end().strip_suffix(&format!(" {name}"))?)).ok()
}

/// The linker lists the libraries that it found, and not where a new one would shadow them.
fn look_for_libraries(task: &Context, flags: &[String]) {
    let with = |prefix| flags.iter().filter_map(move |flag| flag.strip_prefix(prefix));
    for (dir, name) in with("-L").flat_map(|dir| with("-l").map(move |name| (dir, name))) {
        for extension in ["so", "a"] {
            task.fs().exists(PathBuf::from(dir).join(format!("lib{name}.{extension}")));
        }
    }
}

/// With `--coverage`, an object holds the absolute path at which the program will write its counts.
/// A read outside the root keeps such a result from other checkouts.
fn tie_if_it_names_the_root(task: &Context, output: &str) -> Result<()> {
    let root = task.root().as_os_str().as_encoded_bytes();
    if memchr::memmem::find(&fs::read(task.path(output))?, root).is_some() {
        task.fs().exists("/");
    }
    Ok(())
}
