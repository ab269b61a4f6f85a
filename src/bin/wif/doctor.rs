//! `wif doctor`.

use std::{process::ExitCode, time::Instant};

use clap::{Args, ValueEnum};
use gcp_wif::{Error, Outcome, Step};
use serde_json::{Map, Value, json};

use crate::{
    Result,
    options::{IdentityOptions, ScopeOptions},
    terminal::{BAD, DOUBTFUL, FAINT, GOOD, STRONG, print, print_styled},
};

#[derive(Args)]
#[command(after_help = "The report holds no secret. It does show identities, paths and host names.

Examples:
  wif doctor --cred-file federation.json
  wif doctor --offline --format json")]
pub(crate) struct Doctor {
    /// How to print the report
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
    /// Send no request and run no program
    #[arg(long)]
    offline: bool,
    #[command(flatten)]
    identity: IdentityOptions,
    #[command(flatten)]
    scopes: ScopeOptions,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Doctor {
    pub(crate) async fn run(self) -> Result<ExitCode> {
        let steps = self.examine().await?;
        match self.format {
            Format::Text => print_styled(format_args!("{}\n\n{}", table(&steps), verdict(&steps)))?,
            Format::Json => print(format_args!("{:#}", report(&steps)))?,
        }
        Ok(if failure(&steps).is_some() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }

    async fn examine(&self) -> Result<Vec<Step>> {
        let started = Instant::now();
        let built = self.scopes.apply(self.identity.builder()?).build();
        let reading = started.elapsed();
        let mut steps = match built {
            Ok(credentials) if self.offline => credentials.diagnose_offline().await,
            Ok(credentials) => credentials.diagnose().await,
            Err(error) => {
                let mut file = Step::new("file");
                file.outcome = Outcome::Failed(error);
                vec![file]
            }
        };
        if let Some(file) = steps.first_mut() {
            file.elapsed = reading;
        }
        Ok(steps)
    }
}

pub(crate) fn failure(steps: &[Step]) -> Option<&Error> {
    steps.iter().find_map(|step| match &step.outcome {
        Outcome::Failed(error) => Some(error),
        _ => None,
    })
}

fn table(steps: &[Step]) -> String {
    let mut lines = Vec::new();
    for step in steps {
        lines.push(heading(step));
        lines.extend(
            step.facts.iter().map(|(label, value)| format!("      {FAINT}{label:<14}{FAINT:#}{value}")),
        );
        lines.extend(
            step.warnings
                .iter()
                .map(|warning| format!("      {DOUBTFUL}{:<14}{DOUBTFUL:#}{warning}", "warning")),
        );
    }
    lines.join("\n")
}

pub(crate) fn heading(step: &Step) -> String {
    let time = format!("{:5.1} ms", step.elapsed.as_secs_f64() * 1000.0);
    let (style, word, time) = match step.outcome {
        Outcome::Passed => (GOOD, "ok", time.as_str()),
        Outcome::Failed(_) => (BAD, "FAIL", time.as_str()),
        _ => (FAINT, "skip", "not tried"),
    };
    format!("{style}{word:<6}{style:#}{STRONG}{:<14}{STRONG:#}{FAINT}{time}{FAINT:#}", step.name)
}

fn verdict(steps: &[Step]) -> String {
    match failure(steps) {
        Some(error) => format!("{BAD}error:{BAD:#} {error}"),
        None if steps.iter().all(|step| matches!(step.outcome, Outcome::Passed)) => {
            "These credentials work.".to_owned()
        }
        None => "Nothing failed offline. Run without --offline to ask Google.".to_owned(),
    }
}

fn report(steps: &[Step]) -> Value {
    let step = |step: &Step| {
        let result = match step.outcome {
            Outcome::Passed => "passed",
            Outcome::Failed(_) => "failed",
            _ => "skipped",
        };
        let facts: Map<_, _> = step
            .facts
            .iter()
            .map(|(label, value)| (label.replace(' ', "_").to_lowercase(), json!(value)))
            .collect();
        json!({"name": step.name, "result": result, "elapsed_ms": step.elapsed.as_micros() as f64 / 1000.0, "facts": facts, "warnings": step.warnings})
    };
    let error = failure(steps).map(|error| {
        json!({
            "stage": error.stage().to_string(),
            "message": error.message(),
            "evidence": error.evidence(),
            "fix": error.fix(),
            "transient": error.is_transient(),
        })
    });
    json!({"ok": error.is_none(), "steps": steps.iter().map(step).collect::<Vec<_>>(), "error": error})
}
