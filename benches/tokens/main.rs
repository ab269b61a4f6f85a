//! A cached token and a cold process, beside google-cloud-auth, over TLS to the emulator.
//! Needs Linux and GNU time. The method is in docs/benchmarks.md.

use std::{
    fs,
    hint::black_box,
    path::{Path, PathBuf},
    process::Command,
    sync::Barrier,
    time::Instant,
};

use gcp_wif::{Credentials, TokenType, emulator::Emulator};
use google_cloud_auth::credentials::external_account;
use serde_json::json;
use tokio::runtime::Runtime;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const SYSTEM_ROOTS: &str = "/etc/ssl/certs";
const HITS: u32 = 500_000;
const HIT_ROUNDS: usize = 11;
const STARTS: usize = 101;

fn main() -> Result {
    if let [_, flag, file] = &std::env::args().collect::<Vec<_>>()[..]
        && flag == "--hits"
    {
        return hits(Path::new(file));
    }
    let peer = build_peer()?;
    let cloud = Emulator::builder().tls().start()?;
    let folder = tempfile::tempdir()?;
    let write = |name: &str, text: &str| {
        fs::write(folder.path().join(name), text).map(|()| folder.path().join(name))
    };
    let source = json!({"file": write("token", &cloud.oidc_token("bench"))?});
    let file = write(
        "credentials.json",
        &cloud.external_account(TokenType::Jwt, source).to_string(),
    )?;
    let ca = write("ca.pem", cloud.ca_certificate())?;
    // For the peer, SSL_CERT_FILE replaces the system's roots, so its file has to hold them too.
    let bundle = write(
        "bundle.pem",
        &(fs::read_to_string(format!("{SYSTEM_ROOTS}/ca-certificates.crt"))?
            + cloud.ca_certificate()),
    )?;

    let in_clean_process = Command::new(std::env::current_exe()?)
        .env_clear()
        .env("SSL_CERT_FILE", &bundle)
        .arg("--hits")
        .arg(&file)
        .status()?;
    assert!(in_clean_process.success());

    let wif = Path::new(env!("CARGO_BIN_EXE_wif"));
    starts(
        &file,
        &[
            Contender {
                name: "wif",
                program: wif,
                roots: vec![("SSL_CERT_FILE", &ca)],
            },
            Contender {
                name: "peer, roots as by default",
                program: &peer,
                roots: vec![
                    ("SSL_CERT_FILE", &bundle),
                    ("SSL_CERT_DIR", Path::new(SYSTEM_ROOTS)),
                ],
            },
            Contender {
                name: "peer, bundle only",
                program: &peer,
                roots: vec![("SSL_CERT_FILE", &bundle)],
            },
        ],
    )
}

fn build_peer() -> Result<PathBuf> {
    assert!(
        Command::new(env!("CARGO"))
            .args(["build", "--quiet", "--release", "--example", "bench-peer"])
            .status()?
            .success()
    );
    Ok(Path::new(env!("CARGO_BIN_EXE_wif")).with_file_name("examples/bench-peer"))
}

fn hits(file: &Path) -> Result {
    let runtime = Runtime::new()?;
    let _context = runtime.enter();
    let ours = Credentials::from_file(file)?;
    let peer = external_account::Builder::new(serde_json::from_slice(&fs::read(file)?)?)
        .build_access_token_credentials()?;
    runtime.block_on(ours.access_token())?;
    runtime.block_on(peer.access_token())?;
    for threads in [1, 2] {
        let (mut our_times, mut peer_times) = (Vec::new(), Vec::new());
        for _ in 0..HIT_ROUNDS {
            our_times.push(nanoseconds(&runtime, threads, async || {
                drop(black_box(ours.access_token().await.unwrap()))
            }));
            peer_times.push(nanoseconds(&runtime, threads, async || {
                drop(black_box(peer.access_token().await.unwrap()))
            }));
        }
        let (ours, peer) = (median(our_times), median(peer_times));
        println!(
            "cached token, {threads} thread(s): wif {ours:.0} ns, peer {peer:.0} ns, ratio {:.2}",
            ours / peer
        );
    }
    Ok(())
}

/// The time of one call, as each of `threads` that call at once sees it.
fn nanoseconds(runtime: &Runtime, threads: usize, call: impl AsyncFn() + Sync) -> f64 {
    let start = Barrier::new(threads);
    let measure = || {
        start.wait();
        let began = Instant::now();
        runtime.block_on(async {
            for _ in 0..HITS {
                call().await;
            }
        });
        began.elapsed().as_secs_f64() * 1e9 / f64::from(HITS)
    };
    std::thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|_| scope.spawn(measure)).collect();
        running
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum::<f64>()
            / threads as f64
    })
}

struct Contender<'a> {
    name: &'a str,
    program: &'a Path,
    roots: Vec<(&'a str, &'a Path)>,
}

impl Contender<'_> {
    /// Gives what the command wrote to standard error.
    fn get_token(&self, command: &mut Command, file: &Path) -> Result<String> {
        let output = command
            .env_clear()
            .envs(self.roots.iter().copied())
            .args(["token", "--cred-file"])
            .arg(file)
            .output()?;
        assert!(
            output.stdout.starts_with(b"ya29."),
            "{}: {}",
            self.name,
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8(output.stderr)?)
    }
}

/// The contenders take turns, so that a busy moment hits all alike.
fn starts(file: &Path, contenders: &[Contender<'_>]) -> Result {
    let mut samples = vec![(Vec::new(), Vec::new()); contenders.len()];
    for _ in 0..STARTS {
        for (contender, (times, peaks)) in contenders.iter().zip(&mut samples) {
            let began = Instant::now();
            contender.get_token(&mut Command::new(contender.program), file)?;
            times.push(began.elapsed().as_secs_f64() * 1e3);
            let kibibytes: f64 = contender
                .get_token(
                    Command::new("/usr/bin/time")
                        .arg("--format=%M")
                        .arg(contender.program),
                    file,
                )?
                .trim()
                .parse()?;
            peaks.push(kibibytes * 1024.0 / 1e6);
        }
    }
    for (contender, (times, peaks)) in contenders.iter().zip(samples) {
        println!(
            "start to printed token: {:<26} {:5.1} ms, peak memory {:4.1} MB",
            contender.name,
            median(times),
            median(peaks)
        );
    }
    Ok(())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
