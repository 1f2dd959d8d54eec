//! Settings for each kind of URL, and checkouts with a bucket.

use std::time::Duration;

use restamp::bucket::{Bucket, BucketBuilder};

use crate::builds::Build;
use crate::workloads::AMPLE;

pub const SCHEMES: [&str; 4] = ["s3", "gs", "az", "http"];
/// It is Base64, as Azure's keys must be.
pub const KEY: &str = "dG9wLXNlY3JldC1rZXkh";

/// Those of all three clouds.
pub fn variables<'a>(endpoint: &'a str, user: &'a str, key: &'a str) -> [(&'a str, &'a str); 8] {
    [
        ("AWS_ENDPOINT_URL", endpoint),
        ("AWS_ACCESS_KEY_ID", user),
        ("AWS_SECRET_ACCESS_KEY", key),
        ("GOOGLE_BASE_URL", endpoint),
        ("GOOGLE_BEARER_TOKEN", key),
        ("AZURE_STORAGE_ENDPOINT", endpoint),
        ("AZURE_STORAGE_ACCOUNT", user),
        ("AZURE_STORAGE_KEY", key),
    ]
}

/// The bucket `team` at `endpoint`, with the default time limits.
pub fn at(scheme: &str, endpoint: &str, user: &str, key: &str) -> BucketBuilder {
    let url = match scheme {
        "http" => format!("{endpoint}/team/cache"),
        _ => format!("{scheme}://team/cache"),
    };
    Bucket::builder(url).variables(variables(endpoint, user, key))
}

/// Settings under which a busy machine does not pass for a dead server, and no pause ends.
pub fn patient(settings: BucketBuilder) -> BucketBuilder {
    settings.timeout(AMPLE).retry_after(Duration::MAX)
}

/// A new checkout.
pub fn client(settings: BucketBuilder) -> Build {
    Build::new().with(|tasks| tasks.remote(settings.build().unwrap()))
}

impl Build {
    /// Asserts that there was one warning and that it has `part`, and gives it.
    #[track_caller]
    pub fn expect_only(&self, part: &str) -> String {
        let warnings = self.warnings();
        let is_one = !warnings.contains('\n') && !warnings.contains("; ");
        assert!(is_one && warnings.contains(part), "not just `{part}` in: {warnings}");
        warnings
    }
}
