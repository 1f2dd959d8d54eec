use restamp::{CacheDir, FileFunction, Files, Style};
use std::path::{Path, PathBuf};
use std::{env, fs, io};

/// The slow step. This one makes a string literal of a text, in capitals.
fn generate(text: &Path) -> io::Result<String> {
    println!("generating {}", text.display());
    Ok(format!("{:?}", fs::read_to_string(text)?.trim().to_uppercase()))
}

fn main() -> io::Result<()> {
    // The directory and not its files, so that Cargo also notices a new one.
    println!("cargo::rerun-if-changed=texts");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let output_of = |text: &Path| out.join(text).with_extension("rs");

    let cache = CacheDir::new(".", out.join("cache"))?.version_by_executable()?;
    let texts = Files::new("texts").include("*.txt").find()?;
    let function = FileFunction::new(&cache.store("texts"))
        .inputs(Style::Hash)
        .outputs(Style::Hash)
        .remove_stale_outputs(true);

    function.run(&texts, |inputs, outputs| -> io::Result<_> {
        // A run that failed returned no outputs, so only its inputs tell what it wrote.
        for left in inputs.removed().iter().map(output_of).filter(|output| output.exists()) {
            fs::remove_file(left)?;
        }
        fs::create_dir_all(out.join("texts"))?;
        let (mut all, mut index) = (Vec::new(), String::new());
        for text in inputs.checked() {
            let output = output_of(text);
            if inputs.changed().contains(text) || !outputs.unmodified().contains(&output) {
                fs::write(&output, generate(text)?)?;
            }
            index += &format!("include!({:?}),", text.with_extension("rs"));
            all.push(output);
        }
        fs::write(out.join("index.rs"), format!("&[{index}]"))?;
        all.push(out.join("index.rs"));
        Ok(all)
    })?;
    Ok(())
}
