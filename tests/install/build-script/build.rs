use restamp::{CacheDir, Files, PerFile, TrackedFs};
use std::path::{Path, PathBuf};
use std::{env, io};

/// The slow step. This one makes a string literal of a text, in capitals, with an optional ending.
fn generate(text: &Path, fs: &TrackedFs) -> io::Result<String> {
    println!("generating {}", text.display());
    let words = fs.read_to_string(text)?.trim().to_uppercase();
    let ending = fs.env("TEXT_ENDING").unwrap_or_default();
    Ok(format!("{:?}", format!("{words}{}", ending.display())))
}

fn main() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let store = CacheDir::new(".", out.join("cache"))?.version_by_executable()?.store("texts");
    let texts = Files::new("texts").include("*.txt").find()?;
    let results = PerFile::new(&store).run_tracked(&texts, |text, fs| {
        fs.write(out.join(text).with_extension("rs"), generate(text, fs)?)
    })?;
    results.into_values()?;
    // Naming the directory makes Cargo notice a new text too.
    print!("cargo::rerun-if-changed=texts\n{}", restamp::cargo_directives(&store)?);
    let includes = texts.iter().map(|text| format!("include!({:?}),", text.with_extension("rs")));
    std::fs::write(out.join("index.rs"), format!("&[{}]", String::from_iter(includes)))
}
