//! Telling a request for help from a key or value that looks like one.
//!
//! clap prints help and exits with 0 wherever it meets `-h`, also at the start of `-hello`. A script
//! would take that for a job done.

use std::ffi::OsString;

use clap::Command;
use clap::error::ErrorKind;

use crate::common::exit::FAILED;
use crate::common::print;
use crate::common::text::escape;

const QUESTIONS: [&str; 4] = ["-h", "--help", "-V", "--version"];

/// Prints what clap has to say about the `words` after the program's name. Returns the exit code.
pub(crate) fn answer(error: &clap::Error, program: &Command, words: &[OsString]) -> u8 {
    let words = Vec::from_iter(words.iter().map(|word| escape(word.as_encoded_bytes())));
    let is_answer = matches!(error.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion);
    if !is_answer || only_asks(program, &words) {
        let _ = error.print();
        return if is_answer { 0 } else { FAILED };
    }
    let is_short = |word: &str| word.starts_with('-') && !word.starts_with("--");
    let mut suspects = words.iter().map(String::as_str);
    let taken = suspects
        .find(|word| QUESTIONS.contains(word) || is_short(word) && word.contains(['h', 'V']))
        .unwrap_or("help");
    if QUESTIONS.contains(&taken) {
        let _ = error.print();
    }
    let asked = if error.kind() == ErrorKind::DisplayHelp { "help" } else { "the version" };
    print::aside(format_args!(
        "error: nothing was done, since \"{taken}\" asks for {asked}; if it is a key or a value, \
         put -- before it, or join it to its flag with ="
    ));
    FAILED
}

/// Whether there is nothing but the question, the names of commands, and global flags.
fn only_asks(program: &Command, words: &[String]) -> bool {
    let (mut command, mut words) = (program, words.iter().map(String::as_str));
    while let Some(word) = words.next() {
        let flag = word.strip_prefix("--").and_then(|flag| flag.split('=').next());
        let global = program.get_arguments().find(|arg| flag.is_some() && arg.get_long() == flag);
        let mut choices = command.get_positionals().flat_map(clap::Arg::get_possible_values);
        if let Some(subcommand) = command.find_subcommand(word) {
            command = subcommand;
        } else if let Some(global) = global {
            let has_value = global.get_action().takes_values() && !word.contains('=');
            if has_value && words.next().is_some_and(|value| QUESTIONS.contains(&value)) {
                return false;
            }
        } else if !(QUESTIONS.contains(&word)
            || word == "help" && command.has_subcommands()
            || choices.any(|choice| choice.matches(word, false)))
        {
            return false;
        }
    }
    true
}
