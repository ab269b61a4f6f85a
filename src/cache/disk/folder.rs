//! Tokens shared between one user's processes: a file and a lock for each key.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
    time::{Duration, SystemTime},
};

use aws_lc_rs::digest::{SHA256, digest};

use super::schedule;
use crate::{
    Error, JsonObject, Secret, Stage, Token,
    error::Result,
    input,
    net::Operation,
    time::{Time, from_epoch, remaining, since_epoch},
};

/// Also part of each file's name, so that releases with different formats leave each other alone.
const VERSION: i64 = 1;
const LOCK_POLL: Duration = Duration::from_millis(10);
/// Longer than any token lives.
const SWEEP_AGE: Duration = Duration::from_secs(24 * 3600);

/// One slot's view of the folder.
pub(crate) struct DiskCache {
    folder: PathBuf,
    /// The slot comes back only to renew or replace its token, so that one is no answer twice.
    last_given: Mutex<Option<Token>>,
}

struct Stored {
    token: Token,
    is_due: bool,
}

impl DiskCache {
    pub(crate) fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), last_given: Mutex::default() }
    }

    /// The stored token for `key`, or else what `fetch` gives, fetched by one process at a time.
    pub(crate) async fn get(
        &self,
        operation: &Operation,
        key: &Secret,
        fetch: impl Future<Output = Result<Token>>,
    ) -> Result<Token> {
        let name: String = digest(&SHA256, key.expose().as_bytes())
            .as_ref()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        let path = self.folder.join(format!("v{VERSION}-{name}.json"));
        let time = &operation.host.time;
        let last_given = || self.last_given.lock().unwrap_or_else(PoisonError::into_inner);
        let stored = || {
            read(&path, time).filter(|stored| {
                last_given().as_ref().is_none_or(|last| last.expose() != stored.token.expose())
            })
        };

        // A folder that cannot be made or locked costs only speed. One that others can reach is refused.
        if let Err(cause) = create_private(&self.folder) {
            tracing::warn!(folder = %self.folder.display(), %cause, "the token cache is unusable");
            return fetch.await;
        }
        self.check_private()?;
        let _lock = lock(operation, path.with_extension("lock")).await;
        let token = match stored() {
            Some(Stored { token, is_due: false }) => {
                tracing::debug!("token read from the disk cache");
                token
            }
            _ => match fetch.await {
                Ok(token) => {
                    if let Err(cause) = self.write(&path, &token, time) {
                        tracing::warn!(folder = %self.folder.display(), %cause, "the token was not cached");
                    }
                    token
                }
                Err(error) => stored().filter(|_| error.is_transient()).ok_or(error)?.token,
            },
        };
        *last_given() = Some(token.clone());
        Ok(token)
    }

    fn write(&self, path: &Path, token: &Token, time: &Time) -> io::Result<()> {
        let now = time.now();
        let [written, renew, expires] = [now, schedule::renew_at(token, now), token.expiry()]
            .map(|moment| since_epoch(moment.wall()).as_secs());
        // Owner-only from the start, and renamed into place so that no reader sees half of it.
        let mut file = tempfile::Builder::new().prefix(&format!("v{VERSION}-")).tempfile_in(&self.folder)?;
        writeln!(
            file,
            r#"{{"version":{VERSION},"written_at":{written},"renew_at":{renew},"expires_at":{expires},"token":"{}"}}"#,
            token.expose()
        )?;
        file.persist(path)?;
        self.sweep()
    }

    /// Removes our own old files. At worst a lock goes while it is held, which costs one exchange.
    fn sweep(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.folder)?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_ours = name
                .strip_prefix(&format!("v{VERSION}-"))
                .and_then(|rest| rest.split_once('.'))
                .is_some_and(|(hash, _)| hash.len() == 64);
            let is_old = || {
                entry
                    .metadata()
                    .and_then(|about| about.modified())
                    .is_ok_and(|at| remaining(at, SystemTime::now()) > SWEEP_AGE)
            };
            if is_ours && is_old() {
                fs::remove_file(entry.path()).ok();
            }
        }
        Ok(())
    }

    fn check_private(&self) -> Result<()> {
        match fs::metadata(&self.folder).is_ok_and(|about| is_private(&about)) {
            true => Ok(()),
            false => Err(Error::new(format_args!(
                "{} belongs to, or is open to, another user",
                self.folder.display()
            ))
            .at(Stage::Cache)
            .with_fix("remove the folder, or make it yours with mode 700")),
        }
    }
}

#[cfg(unix)]
fn is_private(about: &fs::Metadata) -> bool {
    use std::os::unix::fs::MetadataExt;
    about.uid() == rustix::process::geteuid().as_raw() && about.mode() & 0o077 == 0
}

/// Windows folders inherit the profile's own access list.
#[cfg(not(unix))]
fn is_private(_: &fs::Metadata) -> bool {
    true
}

fn create_private(folder: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

/// Gives up at half the deadline: a stopped process must not hold up all the others.
async fn lock(operation: &Operation, path: PathBuf) -> Option<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let file = options.create(true).write(true).truncate(false).open(path).ok()?;
    let give_up_at = operation.deadline - operation.host.timeout / 2;
    loop {
        match file.try_lock() {
            Ok(()) => return Some(file),
            Err(TryLockError::WouldBlock) if tokio::time::Instant::now() < give_up_at => {
                tokio::time::sleep(LOCK_POLL).await
            }
            Err(_) => return None,
        }
    }
}

/// Anything wrong with the file is a miss.
fn read(path: &Path, time: &Time) -> Option<Stored> {
    parse(input::read_text(path).ok()?.expose(), time)
}

fn parse(text: &str, time: &Time) -> Option<Stored> {
    const TRANSIT: Duration = Duration::from_secs(1);
    let file = JsonObject::parse(text)
        .ok()
        .filter(|file| file.integer("version").ok().flatten() == Some(VERSION))?;
    let at = |name| from_epoch(file.integer(name).ok()??);
    let now = time.now();
    let left = remaining(now.wall(), at("expires_at")?);
    // Written in the future means that the clock was set back, and `left` is too large.
    if at("written_at")? > now.wall() || left <= TRANSIT {
        return None;
    }
    Some(Stored {
        token: Token::new(&file.secret("token").ok()?, now.plus(left), time).ok()?,
        is_due: now.wall() >= at("renew_at")?,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const VERSION_1: &str = include_str!("../../fixtures/cache/v1.json");

    fn at(seconds: i64) -> Time {
        Time::replaced(move || from_epoch(seconds).unwrap())
    }

    #[test]
    fn version_1_opens_until_it_expires() {
        let state = |seconds| {
            parse(VERSION_1, &at(seconds)).map(|stored| (stored.token.expose().to_owned(), stored.is_due))
        };
        assert_eq!(state(1_900_000_000), Some(("ya29.stored".to_owned(), false)));
        assert_eq!(state(1_900_003_000), Some(("ya29.stored".to_owned(), true)));
        assert_eq!(state(1_900_003_600), None);
        assert_eq!(state(1_899_999_000), None, "the clock was set back");
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_cut_file_is_a_miss(cut in 0..VERSION_1.trim().len()) {
            prop_assert!(parse(&VERSION_1[..cut], &at(1_900_000_000)).is_none());
        }
    }
}
