//! Where a bucket is and how to get in: its URL, and its cloud's variables.
//!
//! No message here quotes a URL or a variable's value, since either may hold a secret.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{ObjectStore, RetryConfig};
use reqwest::Url;

use super::transport::{Connector, OBJECT_SUFFIX};
use crate::network::fault::{FaultKind, Result};
use crate::value::Digest;

/// The names that Azure's own tools use, with those that `object_store` knows them by.
const ALIASES: [(&str, &str); 3] = [
    ("AZURE_STORAGE_ACCOUNT", "AZURE_STORAGE_ACCOUNT_NAME"),
    ("AZURE_STORAGE_KEY", "AZURE_STORAGE_ACCOUNT_KEY"),
    ("IDENTITY_ENDPOINT", "AZURE_IDENTITY_ENDPOINT"),
];

#[derive(Clone, Copy)]
pub enum Cloud {
    Amazon,
    Google,
    Azure,
}

pub trait CloudClient: ObjectStore + MultipartStore {}
impl<T: ObjectStore + MultipartStore> CloudClient for T {}

#[derive(Clone)]
pub struct BucketUrl {
    /// A plain HTTP server has none.
    pub cloud: Option<Cloud>,
    url: Url,
    prefix: Path,
}

impl BucketUrl {
    pub fn parse(text: &str) -> Result<BucketUrl, &'static str> {
        const FORM: &str = "its URL must be s3://BUCKET, gs://BUCKET, az://CONTAINER or https://HOST, and a prefix";
        let url = Url::parse(text).ok().filter(Url::has_host).ok_or(FORM)?;
        let cloud = match url.scheme() {
            "s3" => Some(Cloud::Amazon),
            "gs" => Some(Cloud::Google),
            "az" => Some(Cloud::Azure),
            "http" | "https" => None,
            _ => return Err(FORM),
        };
        if url.query().is_some() || url.fragment().is_some() {
            return Err("its URL must end after the prefix");
        }
        if cloud.is_some() && !is_name(url.authority()) {
            return Err("its URL must name just a bucket: the endpoint and keys go in variables");
        }
        let prefix =
            Path::from_url_path(url.path()).or(Err("its prefix has an empty or odd part"))?;
        Ok(BucketUrl { cloud, url, prefix })
    }

    pub fn password(&self) -> Option<&str> {
        self.url.password()
    }

    /// The name of the object that holds the result under `key`. This is a stored format.
    pub fn object(&self, key: Digest) -> Path {
        self.prefix.clone().join(format!("{key}.1.{OBJECT_SUFFIX}"))
    }

    /// The URL of an object on a plain HTTP server.
    pub fn of(&self, object: &Path) -> String {
        let prefix = self.url.as_str().trim_end_matches('/');
        format!("{prefix}/{}", object.filename().unwrap_or_default())
    }

    /// The cloud's client, if there is a cloud. It reads files of credentials, and sends nothing.
    pub fn open(
        &self,
        variables: &Variables,
        http: Connector,
    ) -> Result<Option<Arc<dyn CloudClient>>> {
        let Some(cloud) = self.cloud else { return Ok(None) };
        variables.check()?;
        // The three builders have the same methods, but no trait.
        macro_rules! build {
            ($builder:ident, $with_name:ident) => {
                (variables.settings())
                    .fold($builder::new(), |builder, (key, value)| builder.with_config(key, value))
                    .$with_name(self.url.authority())
                    .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
                    .with_client_options(Connector::options())
                    .with_http_connector(http)
                    .build()
                    .map(|client| Some(Arc::new(client) as _))
            };
        }
        let client = match cloud {
            Cloud::Amazon => build!(AmazonS3Builder, with_bucket_name),
            Cloud::Google => build!(GoogleCloudStorageBuilder, with_bucket_name),
            Cloud::Azure => build!(MicrosoftAzureBuilder, with_container_name),
        };
        client.map_err(|error| FaultKind::Refused.because(format!("check its variables: {error}")))
    }
}

/// The user, the password and the prefix are left out, since a URL may have a secret in any of them.
impl fmt::Display for BucketUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = self.url.authority().rsplit('@').next().unwrap_or_default();
        write!(f, "{}://{host}", self.url.scheme())
    }
}

/// The variables of one cloud.
pub struct Variables {
    pairs: Vec<(String, String)>,
    pub asks_metadata_service: bool,
}

impl Variables {
    pub fn of(
        cloud: Option<Cloud>,
        all: Vec<(String, String)>,
        asks_metadata_service: bool,
    ) -> Variables {
        let prefix = cloud.map(|cloud| match cloud {
            Cloud::Amazon => "AWS_",
            Cloud::Google => "GOOGLE_",
            Cloud::Azure => "AZURE_",
        });
        let pairs = all.iter().filter_map(|(name, value)| {
            let name = ALIASES.iter().find(|alias| alias.0 == name).map_or(&name[..], |it| it.1);
            // CI sets a secret to nothing in a job that may not see it.
            let is_used = name.starts_with(prefix?)
                && !value.trim().is_empty()
                && (asks_metadata_service || !name.starts_with("AWS_CONTAINER_"));
            is_used.then(|| (name.to_owned(), value.trim().to_owned()))
        });
        Variables { pairs: pairs.collect(), asks_metadata_service }
    }

    /// A key in JSON counts too, since it is often put where the path of its file belongs.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        let secrets = self.pairs.iter().filter(|(name, value)| is_secret(name) || is_json(value));
        secrets.map(|(_, value)| &value[..])
    }

    fn settings<K: FromStr>(&self) -> impl Iterator<Item = (K, &str)> {
        let pairs = self.pairs.iter();
        pairs.filter_map(|(name, value)| Some((name.to_lowercase().parse().ok()?, &value[..])))
    }

    /// Refuses each value that `object_store` would panic on, when it put it in a URL or a header.
    fn check(&self) -> Result<()> {
        let is_url = |value: &str| {
            let uri = value.parse::<http::Uri>();
            uri.is_ok_and(|it| matches!(it.scheme_str(), Some("http" | "https")))
                && Url::parse(value).is_ok()
        };
        for (name, value) in &self.pairs {
            let is_endpoint = name.contains("_ENDPOINT_URL")
                || name.ends_with("_BASE_URL")
                || (name.ends_with("_ENDPOINT") && !name.contains("_USE_"));
            let is_in_host = name.ends_with("_REGION") || name.ends_with("_ACCOUNT_NAME");
            let is_word = is_json(value) || value.bytes().all(|it| it.is_ascii_graphic());
            let rule = if is_endpoint && !is_url(value) {
                "start with http:// or https://, and be a URL"
            } else if is_in_host && !is_name(value) {
                "be letters, digits and dashes"
            } else if is_secret(name) && !is_word {
                "be one word of ASCII"
            } else {
                continue;
            };
            return Err(FaultKind::Refused.because(format!("the variable {name} must {rule}")));
        }
        Ok(())
    }
}

fn is_secret(name: &str) -> bool {
    ["_KEY", "_KEY_ID", "_KEY_BASE64", "_SECRET", "_TOKEN"].iter().any(|end| name.ends_with(end))
}

fn is_json(value: &str) -> bool {
    value.starts_with('{')
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._".contains(&it))
}
