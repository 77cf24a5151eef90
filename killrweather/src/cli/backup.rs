//! `killrweather backup` and `killrweather restore`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use bytesize::ByteSize;

use super::signals::Signals;
use super::store_flag::StoreFlag;
use crate::store::{Contents, Location};

#[derive(clap::Args)]
pub struct BackupArgs {
    /// The file to write. It holds the cluster's secret, so only you may read it
    file: PathBuf,
    #[command(flatten)]
    store: StoreFlag,
    /// Replace FILE if it exists, once the new backup is whole
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub struct RestoreArgs {
    /// A file that `killrweather backup` wrote
    file: PathBuf,
    #[command(flatten)]
    store: StoreFlag,
}

pub async fn back_up(args: BackupArgs) -> anyhow::Result<()> {
    check_is_no_url(&args.file)?;
    let (location, name) = (args.store.location()?, args.file.display());
    let mut signals = Signals::listen()?;
    let contents = tokio::select! {
        written = write(&location, &args.file, args.force) => written,
        () = signals.next() => Err(anyhow!("interrupted")),
    };
    let contents = contents.with_context(|| format!("cannot back up {location} to {name}"))?;
    println!("Backed up {location} to {name}: {}", describe(contents));
    Ok(())
}

pub async fn restore(args: RestoreArgs) -> anyhow::Result<()> {
    check_is_no_url(&args.file)?;
    let (location, name) = (args.store.location()?, args.file.display());
    let contents =
        location.restore(&args.file).await.with_context(|| format!("cannot restore {name} to {location}"))?;
    println!("Restored {name} to {location}: {}", describe(contents));
    Ok(())
}

/// Every later message names the file, and would show a URL's password.
fn check_is_no_url(file: &Path) -> anyhow::Result<()> {
    ensure!(!file.to_string_lossy().contains("://"), "FILE is a URL: name a file, and give the store with --store");
    Ok(())
}

fn describe(Contents { stations, bytes }: Contents) -> String {
    format!("{stations} station{}, {}", if stations == 1 { "" } else { "s" }, ByteSize(bytes))
}

/// A file that is deleted unless it has been renamed.
struct Partial(PathBuf);

impl Drop for Partial {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

async fn write(location: &Location, path: &Path, force: bool) -> anyhow::Result<Contents> {
    let check_is_free = || match fs::symlink_metadata(path) {
        Ok(found) if !found.is_file() => bail!("that is not a plain file: name a new file"),
        Ok(_) if !force => bail!("that file exists: name another, or give --force to replace it"),
        _ => Ok(()),
    };
    check_is_free()?;
    let mut partial = path.as_os_str().to_owned();
    partial.push(format!(".{:08x}.partial", rand::random::<u32>()));
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let file = options.write(true).create_new(true).open(&partial);
    let file = file.map_err(|error| anyhow!("{error}: name a file in a folder that you can write to"))?;
    let partial = Partial(partial.into());
    let contents = location.back_up(file).await?;
    check_is_free()?;
    fs::rename(&partial.0, path)?;
    // The new name lasts only once its folder is synced, where the system can do that.
    if let Some(Ok(folder)) = std::path::absolute(path)?.parent().map(File::open) {
        let _ = folder.sync_all();
    }
    Ok(contents)
}
