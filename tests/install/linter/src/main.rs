//! `linter LIMIT` names the lines below `src` that are longer than that.

use std::error::Error;
use std::path::Path;
use std::{env, fs, io};

use restamp::{CacheDir, Files, PerFile};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct LongLine {
    number: usize,
    width: usize,
}

fn lint(file: &Path, limit: usize) -> io::Result<Vec<LongLine>> {
    let text = fs::read_to_string(file)?;
    let lines = text.lines().zip(1..).map(|(line, number)| LongLine { number, width: line.len() });
    Ok(lines.filter(|line| line.width > limit).collect())
}

fn main() -> Result<(), Box<dyn Error>> {
    let limit = env::args().nth(1).ok_or("usage: linter LIMIT")?.parse()?;
    let cache = CacheDir::new(".", ".cache/lint")?.version_by_executable()?;
    let sources = Files::new("src").include("**/*.rs").find()?;
    let linter = PerFile::new(&cache.store("long lines")).key(limit);
    let results = linter.run(&sources, |file| lint(file, limit))?;
    for (file, result) in &results {
        let file = file.display();
        match result {
            Ok(lines) => {
                lines.iter().for_each(|line| println!("{file}:{}: {}", line.number, line.width))
            }
            Err(error) => println!("{file}: {}", error.kind()),
        }
    }
    println!("linted {} of {}", results.ran(), results.len());
    Ok(())
}
