//! What a `TrackedFs` needs of whoever owns its outputs.

use std::path::PathBuf;

use crate::error::Result;
use crate::tracked_fs::reads::{ReadLog, Target};

pub trait Writer: Send + Sync {
    fn write(&self, target: &Target, contents: &[u8], reads: &ReadLog) -> Result<()>;

    /// Prepares for another program to write `target`, and gives the path to write to.
    fn announce(&self, target: &Target, reads: &ReadLog) -> Result<PathBuf>;
}
