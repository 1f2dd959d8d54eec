//! The flags for a remote cache, which exist with the feature `remote`.

use anyhow::{Context, Result};
use clap::Args;
use restamp::remote::RemoteCache;
use restamp::task::TaskCache;

#[derive(Args)]
#[command(next_help_heading = "Remote cache")]
pub struct RemoteArgs {
    /// Shares results through the Bazel remote cache at grpc://HOST:PORT or grpcs://HOST:PORT.
    /// A path after the port is the instance name, and a bare HOST:PORT uses TLS.
    #[arg(long, value_name = "URL", conflicts_with = "shared_dir")]
    remote: Option<String>,
    /// The server's instance name.
    #[arg(long, value_name = "NAME", requires = "remote")]
    remote_instance: Option<String>,
    /// Sends this header, such as an API key. May be given again.
    #[arg(long, value_name = "NAME=VALUE", requires = "remote")]
    remote_header: Vec<String>,
    /// Downloads results, and uploads none.
    #[arg(long, requires = "remote")]
    remote_read_only: bool,
}

impl RemoteArgs {
    pub fn add_to(&self, cache: TaskCache) -> Result<TaskCache> {
        let Some(url) = &self.remote else { return Ok(cache) };
        let mut remote = RemoteCache::builder(url)
            .instance(self.remote_instance.clone().unwrap_or_default())
            .read_only(self.remote_read_only);
        // Not left to clap, whose error would print the key.
        for header in &self.remote_header {
            let (name, value) =
                header.split_once('=').context("--remote-header takes NAME=VALUE")?;
            remote = remote.header(name, value);
        }
        Ok(cache.remote(remote.build()?))
    }
}
