//! The per-file tracker and `Analysis`.

#[path = "../common/mod.rs"]
mod common;

mod analysis;
mod analysis_model;
mod analysis_paths;
mod analysis_stored;
mod builder;
mod per_file;
mod per_file_interrupted;
mod per_file_model;
