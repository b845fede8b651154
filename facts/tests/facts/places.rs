//! Real files: their other names, their neighbours, and who may read them.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use kc3_facts::{Result, file};

use super::*;

struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Folder {
        Folder(tempfile::tempdir().unwrap())
    }

    fn at(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn open(&self, name: &str) -> Result<Database> {
        let db = Database::new();
        db.open(&self.at(name), &Options::default()).map(|_| db)
    }

    fn facts(&self, name: &str) -> String {
        all(&file::read(&self.at(name), &Options::default()).unwrap().database)
    }

    #[track_caller]
    fn assert_locked(&self, name: &str) {
        let error = self.open(name).err().expect("a second writer got in").to_string();
        assert!(error.contains(&format!("locked: process {}", std::process::id())), "{error}");
    }

    fn save(&self, db: &Database, name: &str, like: &str) -> Result<()> {
        db.save(&self.at(name), &self.at(like), &Options::default())
    }

    fn set_mode(&self, name: &str, mode: u32) {
        fs::set_permissions(self.at(name), fs::Permissions::from_mode(mode)).unwrap();
    }

    fn mode(&self, name: &str) -> u32 {
        fs::metadata(self.at(name)).unwrap().permissions().mode() & 0o777
    }
}

#[test]
fn links_to_what_does_not_exist_yet_lead_to_one_file_and_stay_links() {
    let folder = Folder::new();
    symlink("second", folder.at("first")).unwrap();
    symlink("volume/real.facts", folder.at("second")).unwrap();
    symlink("disks/one", folder.at("volume")).unwrap();
    let db = folder.open("first").unwrap();
    db.compact().and_then(|()| db.add(t(":a, :n, 1"))).unwrap();
    ["first", "second", "disks/one/real.facts"]
        .into_iter()
        .for_each(|name| folder.assert_locked(name));
    assert!(folder.at("first").is_symlink() && folder.at("second").is_symlink());
    assert_eq!(folder.facts("disks/one/real.facts"), "{:a, :n, 1}");
    symlink("loop", folder.at("loop")).unwrap();
    assert!(folder.open("loop").is_err());
}

#[test]
fn a_file_is_locked_under_every_name_and_is_not_replaced_under_one() {
    type Naming = fn(PathBuf, PathBuf) -> std::io::Result<()>;
    for (name_it, cause) in [(fs::hard_link as Naming, "hard link"), (fs::rename, "moved")] {
        let folder = Folder::new();
        let db = folder.open("a").unwrap();
        db.compact().unwrap();
        fs::remove_file(folder.at("a.lock")).unwrap();
        folder.assert_locked("a");
        name_it(folder.at("a"), folder.at("b")).unwrap();
        assert!(db.compact().unwrap_err().to_string().contains(cause));
        folder.assert_locked("b");
        db.add(t(":a, :n, 1")).and_then(|()| db.close()).unwrap();
        assert_eq!(all(&folder.open("b").unwrap()), "{:a, :n, 1}");
    }
}

#[test]
fn a_database_follows_its_folder() {
    let folder = Folder::new();
    let db = folder.open("old/a").unwrap();
    fs::rename(folder.at("old"), folder.at("new")).unwrap();
    db.compact().and_then(|()| db.add(t(":a, :n, 1"))).unwrap();
    assert_eq!(folder.facts("new/a"), "{:a, :n, 1}");
}

#[test]
fn the_first_release_is_kept_out_and_keeps_this_one_out() {
    let folder = Folder::new();
    let db = folder.open("a").unwrap();
    assert!(fs::File::open(folder.at("a.lock")).unwrap().try_lock().is_err());
    drop(db);
    let theirs = fs::File::create(folder.at("a.lock")).unwrap();
    theirs.lock().unwrap();
    folder.assert_locked("a");
}

#[test]
fn files_beside_a_database_are_left_alone() {
    let (folder, neighbours) = (Folder::new(), ["a.new", "a.lock", "a.orig"]);
    fs::write(folder.at("a"), "%{module: KC3.Facts.Dump,\n  version: 1}\n").unwrap();
    neighbours.iter().for_each(|name| fs::write(folder.at(name), "mine").unwrap());
    fs::write(file::draft_path(&folder.at("a")), "left by a crash").unwrap();
    let db = folder.open("a").unwrap();
    db.compact().and_then(|()| db.close()).unwrap();
    neighbours.iter().for_each(|name| assert_eq!(fs::read(folder.at(name)).unwrap(), b"mine"));
    assert_eq!(fs::read_dir(folder.at("")).unwrap().count(), 5);
    assert!(folder.save(&db, ".a.kc3-draft", "a").unwrap_err().to_string().contains("reserved"));
}

#[test]
fn a_backup_replaces_nothing() {
    let folder = Folder::new();
    let db = folder.open("a").unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(folder.at("socket")).unwrap();
    fs::create_dir(folder.at("folder"))
        .and_then(|()| fs::write(folder.at("file"), "mine"))
        .unwrap();
    for name in ["socket", "folder", "file", "a"] {
        assert!(folder.save(&db, name, "a").is_err(), "{name}");
    }
    assert!(!folder.at("socket").is_file() && fs::read(folder.at("file")).unwrap() == b"mine");
}

#[test]
fn a_copy_is_no_more_open_than_its_source_and_the_folder_of_that() {
    let folder = Folder::new();
    let db = folder.open("private/a").unwrap();
    folder.set_mode("private/a", 0o664);
    folder.set_mode("private", 0o750);
    db.compact().unwrap();
    ["private/copy", "public/copy"]
        .iter()
        .for_each(|name| folder.save(&db, name, "private/a").unwrap());
    let modes =
        ["private/a", "private/copy", "public/copy", "public"].map(|name| folder.mode(name));
    assert_eq!(modes, [0o664, 0o664, 0o660, 0o770]);
}

#[test]
fn a_compaction_that_fails_is_told_and_writes_go_on() {
    let (folder, mut options) = (Folder::new(), Options::default());
    options.sync = Sync::Interval;
    let db = Database::new();
    let warned = warnings(&db);
    db.open(&folder.at("a"), &options).unwrap();
    fs::create_dir(file::draft_path(&folder.at("a"))).unwrap();
    (0..4000).for_each(|n| db.replace(ints([0, 0, n])).unwrap());
    db.close().unwrap();
    assert!(warned.try_recv().unwrap().contains("is not compacted"));
    assert_eq!(folder.facts("a"), "{0, 0, 3999}");
}

#[test]
fn the_first_release_is_kept_out_under_the_link_that_both_are_given() {
    let folder = Folder::new();
    symlink("volume/a", folder.at("link")).unwrap();
    let db = folder.open("link").unwrap();
    assert!(fs::File::open(folder.at("link.lock")).unwrap().try_lock().is_err());
    drop(db);
    let theirs = fs::File::create_new(folder.at("link.lock")).unwrap();
    theirs.lock().unwrap();
    folder.assert_locked("link");
}

#[test]
fn a_file_with_the_longest_name_that_can_be_locked_is_compacted() {
    Folder::new().open(&"n".repeat(250)).unwrap().compact().unwrap();
}

#[test]
fn a_compaction_lets_nobody_in_by_the_default_list_of_the_folder() {
    use rustix::fs::{XattrFlags, getxattr, setxattr};
    let folder = Folder::new();
    let db = folder.open("a").unwrap();
    // Version 2; then the owner, user 60001, the group, the mask and others, who may all read.
    let entry = |tag: u8| [tag, 0, 4, 0, 0x61, 0xea, 0, 0];
    let list = [&[2, 0, 0, 0], &[1, 2, 4, 16, 32].map(entry).concat()[..]].concat();
    // Not every file system has such lists.
    if setxattr(folder.at(""), "system.posix_acl_default", &list, XattrFlags::empty()).is_ok() {
        db.compact().unwrap();
        assert!(getxattr(folder.at("a"), "system.posix_acl_access", &mut [0; 256]).is_err());
    }
}

/// The commands ignore the signal for this, and a program that embeds the store need not.
#[test]
fn past_the_limit_on_the_size_of_files_a_commit_fails_and_the_process_lives() {
    if std::env::var_os("IS_LIMITED").is_some() {
        let folder = Folder::new();
        let large = [0.into(), 0.into(), "x".repeat(100_000).into()];
        return assert!(folder.open("a").unwrap().add(large).is_err());
    }
    let mut again = std::process::Command::new("sh");
    again.args(["-c", r#"ulimit -f 64; exec "$0" past_the_limit_on_the_size"#]);
    let output =
        again.env("IS_LIMITED", "1").arg(std::env::current_exe().unwrap()).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
}

#[test]
fn a_path_may_lead_through_a_missing_folder_and_may_not_end_as_one() {
    let folder = Folder::new();
    assert!(folder.open("missing/../a").is_ok() && folder.at("a").is_file());
    assert!(folder.open("b/").is_err() && !folder.at("b").exists());
}
