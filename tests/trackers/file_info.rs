//! `FileInfo` as a value. What each style sees is in `styles`.

use std::io;

use restamp::{FileInfo, Style, cached};

use crate::common::{ALL_STYLES, Project, name_of_bytes};

fn digest(content: &[u8], style: Style) -> String {
    let project = Project::new();
    FileInfo::new(project.write("file", content), style)
        .unwrap()
        .content_hash()
        .unwrap()
        .to_string()
}

#[test]
fn digests_are_the_published_ones() {
    for style in [Style::Hash, Style::Full] {
        let empty = "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262";
        let abc = "6437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85";
        assert_eq!([digest(b"", style), digest(b"abc", style)], [empty, abc]);
    }
    assert_eq!(digest(b"", Style::Sha1), "da39a3ee5e6b4b0d3255bfef95601890afd80709");
    assert_eq!(digest(b"abc", Style::Sha1), "a9993e364706816aba3e25717850c26c9cd0d89d");
    let million = vec![b'a'; 1_000_000];
    assert_eq!(digest(&million, Style::Sha1), "34aa973cd4c4daa4f61eeb2bdbad27316534016f");
}

#[test]
fn a_file_hashed_in_pieces_has_the_digest_of_the_whole() {
    const PIECE: usize = 4 << 20;
    let mut content = vec![0; 5 * PIECE + 1];
    blake3::Hasher::new().finalize_xof().fill(&mut content);
    let sizes = [256 << 10, PIECE, PIECE + 1, 7, 2 * PIECE, 3 * PIECE - 1, 5 * PIECE + 1, 0];
    let project = Project::new();
    let write =
        |(index, size): (usize, &usize)| project.write(index.to_string(), &content[..*size]);
    let infos = FileInfo::all(sizes.iter().enumerate().map(write), Style::Hash).unwrap();
    let digests: Vec<_> =
        infos.iter().map(|info| info.content_hash().unwrap().to_string()).collect();
    assert_eq!(digests, sizes.map(|size| blake3::hash(&content[..size]).to_string()));
}

#[test]
fn each_style_gives_only_what_it_looks_at() {
    let project = Project::with(&[("file", "1")]);
    let seen = [(false, false), (true, false), (false, true), (true, true), (false, true)];
    for (style, (time, hash)) in ALL_STYLES.into_iter().zip(seen) {
        let info = FileInfo::new(project.path("./file"), style).unwrap();
        assert!(info.exists());
        assert_eq!(info.path().as_os_str(), project.path("./file").as_os_str());
        assert_eq!(info.modified(), time.then(|| project.mtime("file")));
        assert_eq!(info.content_hash().is_some(), hash);

        let absent = FileInfo::new(project.path("absent"), style).unwrap();
        assert_eq!(
            (absent.exists(), absent.modified(), absent.content_hash()),
            (false, None, None)
        );
    }
}

#[test]
fn equal_directories_have_one_hash_wherever_they_are() {
    let project = Project::with(&[("one/deep/a", "1"), ("two/deep/a", "1"), ("odd/deep/b", "1")]);
    let hash =
        |name| FileInfo::new(project.path(name), Style::Hash).unwrap().content_hash().unwrap();
    assert_eq!(hash("one"), hash("two/"));
    assert_ne!(hash("one"), hash("odd"));
}

#[test]
fn a_set_is_one_key_in_any_order() {
    let project = Project::with(&[("a", "1"), ("b", "1")]);
    let runs = |names: &[&str]| {
        let infos = FileInfo::all(names.iter().map(|name| project.path(name)), Style::Hash);
        let mut ran = false;
        let work = |_| {
            ran = true;
            io::Result::Ok(())
        };
        cached(&project.store("s"), infos.unwrap(), work).unwrap();
        ran
    };
    assert_eq!([runs(&["a", "b"]), runs(&["b", "a", "b"])], [true, false]);
    project.write("b", "2");
    assert!(runs(&["a", "b"]));
}

#[test]
fn it_survives_a_store_and_json_whatever_its_name() {
    let project = Project::with(&[("dir/a", "1")]);
    let files = [project.write(name_of_bytes(b"\xff"), "1"), project.path("dir"), "no".into()];
    for style in ALL_STYLES {
        let infos = FileInfo::all(&files, style).unwrap();
        project.store("s").write(&infos).unwrap();
        assert_eq!(project.store("s").read::<Vec<FileInfo>>().unwrap().unwrap(), infos);
        let json = serde_json::to_string(&infos).unwrap();
        assert_eq!(serde_json::from_str::<Vec<FileInfo>>(&json).unwrap(), infos);
    }
}
