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

/// Shared data goes here if PostgreSQL's user cannot reach the caller's own data directory.
const SYSTEM_BASE: &str = "/var/lib/outboxd";

/// A project's folder. While this value lives, no other `outboxd dev` can use the folder.
pub(super) struct Home {
    /// The folder for what all projects share, such as a downloaded PostgreSQL.
    base: PathBuf,
    folder: PathBuf,
    /// PostgreSQL refuses to run as root, so root runs it as this user. `None` for anyone else.
    server_user: Option<User>,
    _lock: File,
}

impl Home {
    /// Creates and locks the `chosen` folder, or else the folder of the project of `config_file`.
    pub(super) fn open(
        chosen: Option<PathBuf>,
        config_file: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let server_user = server_user()?;
        let base = base_folder(server_user.as_ref());
        let folder = match chosen {
            Some(folder) => std::path::absolute(folder)?,
            None => base.join("dev").join(project_name(config_file)?),
        };
        let shown = folder.display();
        if !can_reach(server_user.as_ref(), &folder) {
            bail!(
                "as root, PostgreSQL is run as `nobody`, who cannot reach {shown}; choose another \
                 --data-dir"
            );
        }
        create_reachable(&folder)
            .with_context(|| format!("cannot create {shown}; choose another --data-dir"))?;

        let lock = File::create(folder.join("lock"))
            .with_context(|| format!("cannot write to {shown}"))?;
        if lock.try_lock().is_err() {
            bail!("another `outboxd dev` is using {shown}; stop it, or choose another --data-dir");
        }
        Ok(Self {
            base,
            folder,
            server_user,
            _lock: lock,
        })
    }

    pub(super) fn base(&self) -> &Path {
        &self.base
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    /// The folder of the private PostgreSQL's data.
    pub(super) fn data_folder(&self) -> PathBuf {
        self.folder.join("pgdata")
    }

    /// The major version of PostgreSQL that wrote the data, if there is any data.
    pub(super) fn data_version(&self) -> Option<u32> {
        let text = fs::read_to_string(self.data_folder().join("PG_VERSION")).ok()?;
        text.trim().parse().ok()
    }

    /// Gives a file or folder to PostgreSQL's user, and closes it to everyone else.
    pub(super) fn give_to_server_user(&self, path: &Path) -> std::io::Result<()> {
        let mode = if path.is_dir() { 0o700 } else { 0o600 };
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        if let Some(user) = &self.server_user {
            chown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
        }
        Ok(())
    }

    /// A command that runs as PostgreSQL's user. It has a process group of its own, so that Ctrl-C
    /// does not reach it: the worker needs the database in order to stop cleanly.
    pub(super) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir("/")
            .process_group(0)
            .stdin(std::process::Stdio::null());
        if let Some(user) = &self.server_user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }
}

/// Creates a folder and its parents so that PostgreSQL's user can pass through them, whatever the
/// umask is.
pub(super) fn create_reachable(folder: &Path) -> std::io::Result<()> {
    let missing: Vec<&Path> = folder
        .ancestors()
        .take_while(|path| !path.exists())
        .collect();
    fs::create_dir_all(folder)?;
    for path in missing {
        fs::set_permissions(path, Permissions::from_mode(0o755))?;
    }
    Ok(())
}

fn server_user() -> anyhow::Result<Option<User>> {
    if !geteuid().is_root() {
        return Ok(None);
    }
    let nobody = User::from_name("nobody")?
        .context("as root, PostgreSQL is run as `nobody`, and there is no such user")?;
    Ok(Some(nobody))
}

fn base_folder(server_user: Option<&User>) -> PathBuf {
    if let Ok(folders) = etcetera::choose_base_strategy() {
        let own = folders.data_dir().join("outboxd");
        if can_reach(server_user, &own) {
            return own;
        }
    }
    PathBuf::from(SYSTEM_BASE)
}

/// Whether PostgreSQL's user may enter each of the folders on the way to `path` that exist.
fn can_reach(server_user: Option<&User>, path: &Path) -> bool {
    const OTHERS_MAY_ENTER: u32 = 0o001;
    let Some(user) = server_user else {
        return true;
    };
    let mut existing = path.ancestors().filter_map(|folder| folder.metadata().ok());
    existing
        .all(|folder| folder.mode() & OTHERS_MAY_ENTER != 0 || folder.uid() == user.uid.as_raw())
}

/// The name of the project's folder. Each configuration file has a database of its own. Without a
/// file, the example has one for each working directory.
fn project_name(config_file: Option<&Path>) -> std::io::Result<String> {
    let path = config_file.unwrap_or(Path::new(".")).canonicalize()?;
    let folder = match config_file {
        Some(_) => path.parent().unwrap_or(&path),
        None => &path,
    };
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    let digest = Sha256::digest(path.as_os_str().as_encoded_bytes());
    Ok(format!("{name}-{}", hex::encode(&digest[..4])))
}
