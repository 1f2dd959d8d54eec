//! The least that a download can be: it knows the digests already, checks nothing and keeps no
//! cache.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::bytestream::{ReadRequest, byte_stream_client::ByteStreamClient};
use sha2::{Digest, Sha256};
use tonic::transport::{Channel, Endpoint};

use api::content_addressable_storage_client::ContentAddressableStorageClient;

/// As many as fit in one message.
const FILES_PER_BATCH: usize = 900;
const BATCHES_AT_ONCE: usize = 4;

/// A file's hash, size and name.
type Listed = (String, i64, String);

pub fn write_list(root: &Path, names: impl Iterator<Item = String>, list: &Path) {
    let listed = |name: String| -> Listed {
        let content = fs::read(root.join(&name)).unwrap();
        let hash = Sha256::digest(&content).iter().map(|byte| format!("{byte:02x}")).collect();
        (hash, content.len() as i64, name)
    };
    fs::write(list, postcard::to_stdvec(&Vec::from_iter(names.map(listed))).unwrap()).unwrap();
}

pub fn download(url: &str, list: &Path) {
    let files: Vec<Listed> = postcard::from_bytes(&fs::read(list).unwrap()).unwrap();
    let mut dirs = Vec::from_iter(files.iter().map(|(.., name)| Path::new(name).parent().unwrap()));
    dirs.dedup();
    dirs.iter().for_each(|dir| fs::create_dir_all(dir).unwrap());

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let endpoint = Endpoint::from_shared(url.replace("grpc", "http")).unwrap();
    let channel = runtime.block_on(endpoint.connect()).unwrap();
    if let [file] = &files[..] {
        return runtime.block_on(stream(channel, file));
    }
    std::thread::scope(|scope| {
        for share in files.chunks(files.len().div_ceil(BATCHES_AT_ONCE)) {
            let fetch = |files| runtime.block_on(batch(channel.clone(), files));
            scope.spawn(move || share.chunks(FILES_PER_BATCH).for_each(fetch));
        }
    });
}

async fn batch(channel: Channel, files: &[Listed]) {
    let names: HashMap<_, _> = files.iter().map(|(hash, _, name)| (hash, name)).collect();
    let digest = |(hash, size, _): &Listed| api::Digest { hash: hash.clone(), size_bytes: *size };
    let digests = files.iter().map(digest).collect();
    let request = api::BatchReadBlobsRequest { digests, ..Default::default() };
    let answer = ContentAddressableStorageClient::new(channel).batch_read_blobs(request).await;
    for blob in answer.unwrap().into_inner().responses {
        assert!(!blob.data.is_empty());
        fs::write(names[&blob.digest.unwrap().hash], blob.data).unwrap();
    }
}

async fn stream(channel: Channel, (hash, size, name): &Listed) {
    let request =
        ReadRequest { resource_name: format!("blobs/{hash}/{size}"), ..Default::default() };
    let mut chunks = ByteStreamClient::new(channel).read(request).await.unwrap().into_inner();
    let mut file = File::create(name).unwrap();
    while let Some(chunk) = chunks.message().await.unwrap() {
        file.write_all(&chunk.data).unwrap();
    }
}
