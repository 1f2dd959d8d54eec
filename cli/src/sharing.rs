//! The flags with which `run` and `build` share results with other checkouts and machines.

use std::env;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use restamp::task::{DiskStore, TaskCache};

#[derive(Args)]
#[command(next_help_heading = "Sharing results")]
pub struct SharingArgs {
    /// Shares results through this directory, such as one on a network drive or one that CI keeps.
    #[arg(long, value_name = "DIR")]
    shared_dir: Option<PathBuf>,
    /// Shares results through a server or a bucket [default: $RESTAMP_REMOTE]
    ///
    /// A Bazel remote cache is grpc://HOST:PORT or grpcs://HOST:PORT. A path after the port is the
    /// instance name, and a bare HOST:PORT uses TLS.
    ///
    /// A bucket is s3://, gs://, az://, http:// or https://. Its keys come from the cloud's usual
    /// variables, and RESTAMP_REMOTE_SECRET signs its results.
    #[arg(long, value_name = "URL", conflicts_with = "shared_dir")]
    remote: Option<String>,
    /// The gRPC server's instance name.
    #[arg(long, value_name = "NAME")]
    remote_instance: Option<String>,
    /// Sends this header, such as an API key. May be given again.
    #[arg(long, value_name = "NAME=VALUE")]
    remote_header: Vec<String>,
    /// Downloads results, and uploads none.
    #[arg(long)]
    remote_read_only: bool,
}

impl SharingArgs {
    /// It makes no connection, so a task that is up to date costs no more for it.
    pub fn add_to(&self, cache: TaskCache) -> Result<TaskCache> {
        // A CI job that has no access to the server often gets an empty variable.
        let by_default = env::var("RESTAMP_REMOTE").ok().filter(|_| self.shared_dir.is_none());
        match self.remote.clone().or(by_default) {
            Some(url) if url.is_empty() && self.remote.is_none() => return Ok(cache),
            Some(url) if is_bucket(&url) => return self.add_bucket(&url, cache),
            Some(url) => return self.add_server(&url, cache),
            None => {}
        }
        ensure!(
            self.remote_instance.is_none()
                && self.remote_header.is_empty()
                && !self.remote_read_only,
            "the flags of a remote cache need --remote <URL> or RESTAMP_REMOTE"
        );
        Ok(match &self.shared_dir {
            Some(dir) => cache.remote(DiskStore::new(dir)),
            None => cache,
        })
    }

    #[cfg(feature = "remote")]
    fn add_server(&self, url: &str, cache: TaskCache) -> Result<TaskCache> {
        let mut remote = restamp::remote::RemoteCache::builder(url)
            .instance(self.remote_instance.clone().unwrap_or_default())
            .read_only(self.remote_read_only);
        for (name, value) in self.headers()? {
            remote = remote.header(name, value);
        }
        Ok(cache.remote(remote.build()?))
    }

    #[cfg(not(feature = "remote"))]
    fn add_server(&self, _: &str, _: TaskCache) -> Result<TaskCache> {
        anyhow::bail!(
            "cannot use a gRPC server: this program was built without the feature `remote`"
        )
    }

    #[cfg(feature = "bucket")]
    fn add_bucket(&self, url: &str, cache: TaskCache) -> Result<TaskCache> {
        ensure!(self.remote_instance.is_none(), "a bucket has no instance: put a path in its URL");
        let mut bucket = restamp::bucket::Bucket::builder(url).read_only(self.remote_read_only);
        for (name, value) in self.headers()? {
            bucket = bucket.header(name, value);
        }
        match env::var_os("RESTAMP_REMOTE_SECRET") {
            // A job that may not see the secret must not fall back on results that nobody signed.
            Some(secret) if secret.is_empty() => {
                crate::console::warn(
                    "the bucket is not used, since RESTAMP_REMOTE_SECRET is empty",
                );
                return Ok(cache);
            }
            Some(secret) => bucket = bucket.secret(secret.as_encoded_bytes()),
            None => {}
        }
        Ok(cache.remote(bucket.build()?))
    }

    #[cfg(not(feature = "bucket"))]
    fn add_bucket(&self, _: &str, _: TaskCache) -> Result<TaskCache> {
        anyhow::bail!("cannot use a bucket: this program was built without the feature `bucket`")
    }

    /// They are not left to clap, whose error would print the key.
    #[cfg(any(feature = "bucket", feature = "remote"))]
    fn headers(&self) -> Result<Vec<(&str, &str)>> {
        let headers: Option<_> = self.remote_header.iter().map(|it| it.split_once('=')).collect();
        anyhow::Context::context(headers, "--remote-header takes NAME=VALUE")
    }
}

fn is_bucket(url: &str) -> bool {
    let scheme = url.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
    matches!(scheme.as_deref(), Some("s3" | "gs" | "az" | "http" | "https"))
}
