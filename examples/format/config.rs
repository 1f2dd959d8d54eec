//! `format.toml`.

use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::whitespace::Rules;

pub const HELP: &str = r#"format.toml may be absent. These are its defaults:

  include = []                 # globs, as "**/*.rs"; none takes every file
  exclude = []
  [rules]
  trim_trailing_blanks = true
  final_newline = true
  indent = "keep"              # or "spaces", or "tabs"
  tab_width = 4"#;

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub include: Vec<String>,
    pub exclude: Vec<String>,
    pub rules: Rules,
}

impl Config {
    pub fn read(file: &Path) -> Result<Config> {
        let context = || format!("cannot use {}", file.display());
        match fs::read_to_string(file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Config::default()),
            text => toml::from_str(&text.with_context(context)?).with_context(context),
        }
    }
}
