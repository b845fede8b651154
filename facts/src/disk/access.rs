//! Who may read and write a file, so that what replaces or copies it lets in the same.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{XattrFlags, fgetxattr, fremovexattr, fsetxattr};

const OWNER_WRITES: u32 = 0o600;
const GROUP: u32 = 0o070;
const OTHERS: u32 = 0o007;
const ACL: &str = "system.posix_acl_access";

#[derive(Clone)]
pub(super) struct Access {
    user: u32,
    group: u32,
    mode: u32,
    acl: Option<Vec<u8>>,
}

impl Access {
    pub fn of(file: &File) -> io::Result<Access> {
        let (found, mut acl) = (file.metadata()?, vec![0; 4096]);
        let acl = fgetxattr(file, ACL, &mut acl[..]).ok().map(|len| acl[..len].to_vec());
        Ok(Access { user: found.uid(), group: found.gid(), mode: found.mode() & 0o777, acl })
    }

    /// For a copy of `model` at `copy`. Outside the model's folder, it keeps out those that the
    /// folder keeps out.
    pub fn for_copy(model: &Path, copy: &Path) -> io::Result<Access> {
        let model = model.canonicalize()?;
        let mut access = Access::of(&File::open(&model)?)?;
        // A copy of a file that is only read may be one that is written, as a member's log is.
        if access.mode & OWNER_WRITES != OWNER_WRITES {
            (access.mode, access.acl) = (access.mode | OWNER_WRITES, None);
        }
        for folder in model.ancestors().take_while(|folder| !copy.starts_with(folder)).skip(1) {
            let mode = fs::metadata(folder)?.mode();
            for class in [GROUP, OTHERS].into_iter().filter(|class| mode & class & 0o111 == 0) {
                (access.mode, access.acl) = (access.mode & !class, None);
            }
        }
        Ok(access)
    }

    /// For the folder of such files.
    pub fn for_folder(&self) -> Access {
        Access { mode: self.mode | 0o700 | (self.mode & 0o044) >> 2, acl: None, ..*self }
    }

    /// The permissions to create it with, while it may still have the wrong group.
    pub fn first_mode(&self) -> u32 {
        self.mode & !GROUP | (self.mode & OTHERS) << 3 & self.mode
    }

    /// False if the group matters and could not be given. Then the file's own has no more rights
    /// than others.
    pub fn give(&self, file: &File) -> io::Result<bool> {
        // Only root may give a file away; any member of a group may give it that.
        let _ = fchown(file, Some(self.user), Some(self.group))
            .or_else(|_| fchown(file, None, Some(self.group)));
        let has_group = file.metadata()?.gid() == self.group;
        let mode = if has_group { self.mode } else { self.first_mode() };
        // It may have inherited a list from its folder, and mostly has none to remove.
        let _ = fremovexattr(file, ACL);
        // Some file systems have no permissions and refuse this. It only ever widens them.
        let _ = file.set_permissions(Permissions::from_mode(mode));
        if let Some(acl) = self.acl.as_ref().filter(|_| has_group) {
            fsetxattr(file, ACL, acl, XattrFlags::empty())?;
        }
        Ok(mode == self.mode)
    }
}
