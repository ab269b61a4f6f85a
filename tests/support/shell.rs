//! Scripts for `sh` or, on Windows, for cmd.exe.

use super::World;

/// For a script that the two shells spell differently.
pub(crate) fn sh_or_cmd<T>(sh: T, cmd: T) -> T {
    if cfg!(windows) { cmd } else { sh }
}

/// Prints a line such as JSON, which holds nothing that either shell would obey.
pub(crate) fn echo(line: impl std::fmt::Display) -> String {
    sh_or_cmd(format!("echo '{line}'"), format!("echo {line}"))
}

/// The words that the user's shell, which on Windows is PowerShell, makes of a printed command.
pub(crate) fn pasted_words(command: &str) -> Vec<String> {
    if !cfg!(windows) {
        return shlex::split(command).unwrap();
    }
    let (mut words, mut is_quoted) = (vec![String::new()], false);
    let mut characters = command.chars().peekable();
    while let Some(c) = characters.next() {
        let is_doubled = c == '\'' && is_quoted && characters.next_if_eq(&c).is_some();
        match c {
            '\'' if !is_doubled => is_quoted = !is_quoted,
            ' ' | '\n' if !is_quoted => words.push(String::new()),
            _ => words.last_mut().unwrap().push(c),
        }
    }
    words
}

impl World {
    /// The words that run a script. For cmd.exe, `$NAME` becomes `%NAME%`.
    pub(crate) fn script_words(&self, name: &str, body: &str) -> Vec<String> {
        if cfg!(windows) {
            let batch = format!("@echo off\n{}\n", with_percent_signs(body));
            return vec![self.write(&format!("{name}.cmd"), batch.replace('\n', "\r\n"))];
        }
        // Going through `sh` avoids "text file busy".
        vec!["/bin/sh".to_owned(), self.write(name, body)]
    }

    /// The same as one command line.
    pub(crate) fn script(&self, name: &str, body: &str) -> String {
        let line = self.script_words(name, body).join(" ");
        sh_or_cmd(line.clone(), format!("\"{line}\""))
    }

    /// `wif exec` of a script.
    pub(crate) fn exec(&self, flags: &[&str], script: &str) -> std::process::Command {
        let mut command = self.wif(&[&["exec"], flags, &["--"]].concat());
        command.args(self.script_words("program", script));
        command
    }
}

fn with_percent_signs(script: &str) -> String {
    let mut pieces = script.split('$');
    let start = pieces.next().unwrap().to_owned();
    pieces.fold(start, |done, piece| {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_alphabetic() || c == '_');
        match &piece[..piece.len() - rest.len()] {
            "" => format!("{done}%{rest}"),
            name => format!("{done}%{name}%{rest}"),
        }
    })
}
