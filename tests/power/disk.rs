//! A file system of the test's own, on an image, whose power the test can cut.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::Duration;

pub struct Disk {
    dir: PathBuf,
    image: PathBuf,
    options: String,
    _temp: tempfile::TempDir,
}

impl Disk {
    /// Mounts a new ext4 image with these options.
    pub fn new(options: &str) -> Disk {
        let temp = tempfile::tempdir().unwrap();
        let dir = temp.path().join("mount");
        let image = temp.path().join("image");
        fs::create_dir(&dir).unwrap();
        File::create(&image).unwrap().set_len(96 << 20).unwrap();
        run(Command::new("mkfs.ext4").args(["-q", "-b", "4096", "-J", "size=4"]).arg(&image));
        // With so rare a commit, only what the test or restamp flushes reaches the image.
        let options = format!("loop,commit=600,noinit_itable,{options}");
        let disk = Disk { dir, image, options, _temp: temp };
        disk.mount();
        disk
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn flush(&self) {
        rustix::fs::syncfs(File::open(&self.dir).unwrap()).unwrap();
    }

    /// Stops all writing at once, by `EXT4_IOC_SHUTDOWN` without a flush of the journal.
    pub fn cut_power(&self) {
        // If the image were not mounted, this would shut down the file system around it.
        assert!(self.is_mounted());
        run(Command::new("xfs_io").args(["-x", "-c", "shutdown"]).arg(&self.dir));
    }

    pub fn restart(&self) {
        assert!(self.unmount(), "{} stays busy", self.dir.display());
        self.mount();
    }

    fn mount(&self) {
        run(Command::new("mount").args(["-o", &self.options]).arg(&self.image).arg(&self.dir));
    }

    /// A child that another test is starting holds this process's open files for a moment.
    fn unmount(&self) -> bool {
        let is_done =
            || Command::new("umount").arg(&self.dir).output().is_ok_and(|it| it.status.success());
        (0..200).any(|_| {
            is_done() || {
                thread::sleep(Duration::from_millis(50));
                false
            }
        })
    }

    fn is_mounted(&self) -> bool {
        let device = |path: &Path| path.metadata().ok().map(|found| found.dev());
        device(&self.dir) != device(&self.image)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if self.is_mounted() && !self.unmount() {
            let _ = Command::new("umount").arg("--lazy").arg(&self.dir).status();
        }
    }
}

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}
