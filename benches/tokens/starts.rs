//! From the start of a process to its printed token.

use std::{path::Path, process::Command, time::Instant};

use crate::{Result, median};

pub(crate) struct Contender<'a> {
    pub(crate) name: &'a str,
    pub(crate) program: &'a Path,
    pub(crate) roots: Vec<(&'a str, &'a Path)>,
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
pub(crate) fn run(title: &str, file: &Path, turns: usize, contenders: &[Contender<'_>]) -> Result {
    let mut samples = vec![(Vec::new(), Vec::new()); contenders.len()];
    for _ in 0..turns {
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
    println!("start to printed token, {title}:");
    let ours = median(samples[0].0.clone());
    for (contender, (times, peaks)) in contenders.iter().zip(samples) {
        let (name, time, peak) = (contender.name, median(times), median(peaks));
        println!(
            "  {name:<26} {time:5.1} ms, ratio {:.2}, peak memory {peak:4.1} MB",
            ours / time
        );
    }
    Ok(())
}
