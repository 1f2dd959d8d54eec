//! A site generator whose work tracks itself. `build` holds all of its tracking.
//!
//! ```sh
//! cargo run --release --example site -- examples/site/sample
//! ```

mod html;
mod text;

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use restamp::{CacheDir, FileResults, Files, PerFile, TrackedFs, tracked};

const PAGES: &str = "pages";
const OUT: &str = "out";
/// The index of all pages, in `OUT`.
const INDEX: &str = "contents.html";

/// Builds DIR/out from DIR/pages, and says why each file is made. Exits with 2 on an error.
///
/// Each NAME.md becomes NAME.html, set in DIR/template.html, and every other file is copied.
/// contents.html lists the pages. A file or directory whose name starts with `_` or `.` is left
/// out.
///
/// A line `{{include FILE}}` stands for that file, relative to the one that names it. The template
/// may use includes too, and has `{{content}}`, `{{title}}` and `{{root}}`, the way to the top.
#[derive(Parser)]
struct Args {
    /// The directory that holds `pages` and `template.html`.
    dir: PathBuf,
    /// Builds again whenever a page, or a file that one used, changes.
    #[cfg(feature = "watch")]
    #[arg(short, long)]
    watch: bool,
}

/// A page's title. An asset has none.
type Title = Option<String>;

fn main() -> ExitCode {
    run(&Args::parse()).unwrap_or_else(|error| report(Err(error)))
}

fn run(args: &Args) -> io::Result<ExitCode> {
    enter(&args.dir)?;
    let cache = CacheDir::new(".", ".cache/site")?.version_by_executable()?;
    let pages = Files::new(PAGES).exclude("**/[_.]*");
    #[cfg(feature = "watch")]
    if args.watch {
        // The stores know of the template and of each included file, wherever those are.
        let watcher = restamp::Watcher::new().files(&pages);
        let mut watcher = watcher.store(&cache.store("pages")).store(&cache.store("index"));
        while watcher.wait()? {
            report(build(&cache, &pages));
            say("watching for changes".into());
        }
    }
    Ok(report(build(&cache, &pages)))
}

fn report(built: io::Result<FileResults<Title, io::Error>>) -> ExitCode {
    // A fault in the template is the error of every page, and is worth one line.
    let errors: BTreeSet<_> = match built {
        Ok(results) => {
            let removed = results.report().removed().len();
            say(format!(
                "{} made, {} unchanged, {removed} removed",
                results.ran() - results.failed(),
                results.remembered()
            ));
            results.failures().map(|(_, error)| error.to_string()).collect()
        }
        Err(error) => [error.to_string()].into(),
    };
    errors.iter().for_each(|error| eprintln!("site: {error}"));
    if errors.is_empty() { ExitCode::SUCCESS } else { ExitCode::from(2) }
}

fn enter(dir: &Path) -> io::Result<()> {
    std::env::set_current_dir(dir)
        .map_err(|error| io::Error::other(format!("cannot enter {}: {error}", dir.display())))
}

fn build(cache: &CacheDir, pages: &Files) -> io::Result<FileResults<Title, io::Error>> {
    let sources = pages.find()?;
    let results = PerFile::new(&cache.store("pages")).run_tracked(&sources, publish)?;
    let index = html::list(results.iter().filter_map(index_entry));
    tracked(&cache.store("index"), &index, |fs| {
        write_page(INDEX.as_ref(), "Contents", &index, fs)
    })?;
    Ok(results)
}

/// Renders a page or copies an asset.
fn publish(source: &Path, fs: &TrackedFs) -> io::Result<Title> {
    say(format!("{}: {}", source.display(), fs.cause()));
    let address = address_of(source);
    // restamp refuses two sources with one output, but the index is in another store.
    if address.starts_with(INDEX) {
        return Err(io::Error::other(format!("{} would replace the index", source.display())));
    }
    if !is_page(source) {
        return fs.write(Path::new(OUT).join(address), fs.read(source)?).map(|()| None);
    }
    let (heading, content) = html::from_markdown(&text::read_with_includes(source, fs)?);
    let name = || source.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let title = heading.unwrap_or_else(name);
    write_page(&address, &title, &content, fs).map(|()| Some(title))
}

fn write_page(address: &Path, title: &str, content: &str, fs: &TrackedFs) -> io::Result<()> {
    let template = text::read_with_includes("template.html".as_ref(), fs)?;
    let page = html::fill(&template, address, title, content);
    let page = page.ok_or_else(|| io::Error::other("template.html has no {{content}}"))?;
    fs.write(Path::new(OUT).join(address), page)
}

fn index_entry<'a>(
    (source, result): (&Path, Result<&'a Title, &io::Error>),
) -> Option<(PathBuf, &'a str)> {
    Some((address_of(source), result.ok()?.as_deref()?))
}

/// Where a source's output is, below `OUT`.
fn address_of(source: &Path) -> PathBuf {
    let name = source.strip_prefix(PAGES).unwrap_or(source);
    if is_page(name) { name.with_extension("html") } else { name.to_owned() }
}

fn is_page(source: &Path) -> bool {
    source.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("md"))
}

/// A closed pipe is no reason to stop building.
fn say(line: String) {
    let _ = writeln!(io::stdout(), "{line}");
}
