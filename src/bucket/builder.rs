//! The bucket as a `Store`, and its builder.

use std::sync::Arc;
use std::{env, fmt, io};

use super::location::{BucketUrl, Variables};
use super::object::MacKey;
use super::server::{BucketServer, BucketSettings};
use crate::error::Result;
use crate::network::{Breaker, NetworkOptions, NetworkStore, invalid, option_setters};
use crate::task::{DiskStore, Entry, Store};
use crate::value::Digest;

/// A cache in a bucket. See the [module](super) for an example.
///
/// A result is one compressed object, so a hit and a miss each cost one request, and any object may
/// be deleted at any time. It connects when a task first misses on disk.
///
/// Its calls block, and may be made from inside a tokio runtime. Clones share the connections.
#[derive(Clone, Debug)]
#[doc(alias = "s3", alias = "gcs", alias = "azure", alias = "webdav")]
pub struct Bucket(Arc<NetworkStore>);

/// The settings of a [`Bucket`]. Its `Debug` form shows no secret, header or variable.
#[derive(Clone)]
#[must_use]
pub struct BucketBuilder {
    url: Result<BucketUrl, &'static str>,
    secret: Option<Vec<u8>>,
    variables: Option<Vec<(String, String)>>,
    asks_metadata_service: bool,
    options: NetworkOptions,
}

impl Bucket {
    /// Starts on the settings for the objects under `url`.
    ///
    /// | URL | its endpoint and credentials are in |
    /// | --- | --- |
    /// | `s3://BUCKET/PREFIX` | the variables `AWS_*`, such as `AWS_ENDPOINT_URL` |
    /// | `gs://BUCKET/PREFIX` | the variables `GOOGLE_*`, or gcloud's default credentials |
    /// | `az://CONTAINER/PREFIX` | the variables `AZURE_*` |
    /// | `https://HOST/PREFIX`, or `http://` | `USER:PASSWORD@` in the URL, or a [header](BucketBuilder::header) |
    pub fn builder(url: impl AsRef<str>) -> BucketBuilder {
        BucketBuilder {
            url: BucketUrl::parse(url.as_ref()),
            secret: None,
            variables: None,
            asks_metadata_service: false,
            options: NetworkOptions::default(),
        }
    }
}

impl BucketBuilder {
    /// Signs each upload with this secret, and takes an object that was not signed with it as a
    /// miss. Make it long and random, as `openssl rand -hex 32` does.
    ///
    /// That keeps out someone who can write to the bucket and lacks the secret. It does not keep out
    /// another reader, since whoever can check a signature can also make one.
    pub fn secret(mut self, secret: impl AsRef<[u8]>) -> BucketBuilder {
        self.secret = Some(secret.as_ref().to_vec());
        self
    }

    /// Takes the cloud's variables from this list and not from the environment, whose proxy is then
    /// not used either.
    pub fn variables(
        mut self,
        variables: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> BucketBuilder {
        self.variables = Some(variables.into_iter().map(|(a, b)| (a.into(), b.into())).collect());
        self
    }

    /// Whether to ask the cloud's metadata service for the credentials of this machine or container,
    /// if the variables hold none. Off by default, since off that cloud nothing answers.
    pub fn metadata_service(mut self, ask: bool) -> BucketBuilder {
        self.asks_metadata_service = ask;
        self
    }

    option_setters!(BucketBuilder);

    /// Checks the settings, and reads the variables. It makes no connection and starts no thread.
    ///
    /// # Errors
    /// [`ErrorKind::Remote`](crate::ErrorKind::Remote) if the URL, a header or a certificate is
    /// malformed, if the secret is empty, or if a header is given for a cloud. Credentials that are
    /// missing or wrong give a warning at the first look-up instead.
    pub fn build(self) -> Result<Bucket> {
        let url = self.url.map_err(invalid)?;
        if self.secret.as_ref().is_some_and(Vec::is_empty) {
            return Err(invalid("its secret is empty"));
        }
        if url.cloud.is_some() && !self.options.headers.is_empty() {
            return Err(invalid("a header needs an http:// or https:// URL"));
        }
        let uses_proxy = self.variables.is_none();
        let variables = self.variables.unwrap_or_else(|| {
            let as_text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
            env::vars_os().map(|(name, value)| (as_text(name), as_text(value))).collect()
        });
        let settings = Arc::new(BucketSettings {
            variables: Variables::of(url.cloud, variables, self.asks_metadata_service),
            url,
            mac_key: self.secret.as_deref().map(MacKey::of),
            headers: self.options.header_map()?,
            verifier: self.options.verifier()?,
            uses_proxy,
        });
        let for_calls = settings.clone();
        let connect = move |options| BucketServer::new(&for_calls, options);
        let secrets = Vec::from_iter(settings.variables.secrets().chain(settings.url.password()));
        let breaker = Breaker::new(settings.url.to_string(), self.options, &secrets, connect);
        Ok(Bucket(NetworkStore::new(breaker)))
    }
}

impl Store for Bucket {
    fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>> {
        self.0.fetch(key, local)
    }

    fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()> {
        self.0.publish(key, entry, local)
    }

    fn finish(&self) -> io::Result<()> {
        self.0.finish()
    }
}

impl fmt::Debug for BucketBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BucketBuilder")
            .field("url", &self.url.as_ref().ok().map(BucketUrl::to_string))
            .field("read_only", &self.options.is_read_only)
            .finish_non_exhaustive()
    }
}
