//! The folder of a project's private database, and the user who owns it.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use etcetera::BaseStrategy;
use nix::unistd::{User, geteuid};
use sha2::{Digest, Sha256};
use tokio::process::Command;

/// Holding one keeps any other `outboxd dev` out of its folder.
pub(super) struct Home {
    /// For what all projects share.
    base: PathBuf,
    folder: PathBuf,
    /// PostgreSQL refuses to run as root, so root runs it as this user.
    stand_in: Option<User>,
    _lock: File,
}

impl Home {
    pub(super) fn open(
        chosen: Option<PathBuf>,
        config_file: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let stand_in = match geteuid().is_root() {
            true => Some(
                User::from_name("nobody")?
                    .context("as root, PostgreSQL is run as `nobody`, and there is no such user")?,
            ),
            false => None,
        };
        let is_usable = |path: &Path| stand_in.as_ref().is_none_or(|user| can_reach(user, path));
        let base = etcetera::choose_base_strategy()
            .ok()
            .map(|folders| folders.data_dir().join("outboxd"));
        let base = base
            .filter(|base| is_usable(base))
            .unwrap_or_else(|| PathBuf::from("/var/lib/outboxd"));
        let folder = match chosen {
            Some(folder) => std::path::absolute(folder)?,
            None => base.join("dev").join(project_name(config_file)?),
        };
        if !is_usable(&folder) {
            bail!(
                "as root, PostgreSQL is run as `nobody`, who cannot reach {}; choose another --data-dir",
                folder.display()
            );
        }
        create_reachable(&folder).with_context(|| {
            format!(
                "cannot create {}; choose another --data-dir",
                folder.display()
            )
        })?;

        let lock = File::create(folder.join("lock"))
            .with_context(|| format!("cannot write to {}", folder.display()))?;
        if lock.try_lock().is_err() {
            bail!(
                "another `outboxd dev` is using {}; stop it, or choose another --data-dir",
                folder.display()
            );
        }
        Ok(Self {
            base,
            folder,
            stand_in,
            _lock: lock,
        })
    }

    pub(super) fn base(&self) -> &Path {
        &self.base
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    /// Makes a file or folder PostgreSQL's user's alone.
    pub(super) fn hand_over(&self, path: &Path) -> std::io::Result<()> {
        fs::set_permissions(
            path,
            Permissions::from_mode(if path.is_dir() { 0o700 } else { 0o600 }),
        )?;
        self.stand_in.as_ref().map_or(Ok(()), |user| {
            chown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))
        })
    }

    /// A command of PostgreSQL's user. It has a process group of its own, so that Ctrl-C reaches the worker
    /// first, which needs the database to stop well.
    pub(super) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir("/")
            .process_group(0)
            .stdin(std::process::Stdio::null());
        if let Some(user) = &self.stand_in {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }
}

/// Creates a folder and its parents so that PostgreSQL's user can pass through them, whatever the umask.
pub(super) fn create_reachable(folder: &Path) -> std::io::Result<()> {
    let missing: Vec<&Path> = folder
        .ancestors()
        .take_while(|path| !path.exists())
        .collect();
    fs::create_dir_all(folder)?;
    missing
        .into_iter()
        .try_for_each(|path| fs::set_permissions(path, Permissions::from_mode(0o755)))
}

fn can_reach(user: &User, path: &Path) -> bool {
    let mut existing = path.ancestors().filter_map(|folder| folder.metadata().ok());
    existing.all(|folder| folder.mode() & 0o001 != 0 || folder.uid() == user.uid.as_raw())
}

/// Each configuration file has its own database, and so has the example in each folder.
fn project_name(config_file: Option<&Path>) -> std::io::Result<String> {
    let path = config_file.unwrap_or(Path::new(".")).canonicalize()?;
    let folder = if config_file.is_some() {
        path.parent()
    } else {
        Some(path.as_path())
    };
    let name = folder
        .and_then(Path::file_name)
        .unwrap_or_default()
        .to_string_lossy();
    let digest = Sha256::digest(path.as_os_str().as_encoded_bytes());
    Ok(format!(
        "{name}-{:08x}",
        u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]])
    ))
}
