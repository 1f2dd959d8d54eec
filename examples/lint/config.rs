//! `lint.toml`, which any directory may have.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};

use crate::rules::Rules;

pub const HELP: &str = "A file obeys the nearest lint.toml in the directories of its path. These \
are the defaults:

  max_line_length = 100
  trailing_blanks = false      # true allows them";

/// The rules of each directory that holds a file to lint.
pub struct Configs(HashMap<PathBuf, Rules>);

impl Configs {
    pub fn above(files: &[PathBuf]) -> Result<Configs> {
        let mut configs = Configs(HashMap::new());
        files.iter().try_for_each(|file| configs.load(directory_of(file)).map(drop))?;
        Ok(configs)
    }

    pub fn rules_for(&self, file: &Path) -> &Rules {
        &self.0[directory_of(file)]
    }

    fn load(&mut self, dir: &Path) -> Result<Rules> {
        if let Some(rules) = self.0.get(dir) {
            return Ok(*rules);
        }
        let file = dir.join("lint.toml");
        let context = || format!("cannot use {}", file.display());
        let rules = match fs::read_to_string(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                dir.parent().map_or(Ok(Rules::default()), |parent| self.load(parent))?
            }
            text => toml::from_str(&text.with_context(context)?).with_context(context)?,
        };
        self.0.insert(dir.to_owned(), rules);
        Ok(rules)
    }
}

fn directory_of(file: &Path) -> &Path {
    file.parent().unwrap_or(file)
}
