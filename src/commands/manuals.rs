//! `waypost manuals`: what is made from the definition of the command line, for packages and for the docs.

use std::fs;
use std::path::Path;

use anyhow::Context;
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use crate::cli::Cli;

pub fn run(folder: &Path) -> anyhow::Result<()> {
    let write = || {
        fs::create_dir_all(folder.join("man"))?;
        clap_mangen::generate_to(Cli::command(), folder.join("man"))?;
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut Cli::command(), "waypost", folder)?;
        }
        fs::write(folder.join("commands.md"), reference())
    };
    write().with_context(|| format!("cannot write in {}", input::quote_path(folder)))
}

fn reference() -> String {
    let mut root = Cli::command();
    let mut page = String::from(HEAD);
    root.build();
    add(&root, "waypost", &mut page);
    page
}

const HEAD: &str = "# Commands\n\nThis page is each command's `--help`. It is [generated](architecture.md#tests).\n";

fn add(command: &Command, path: &str, page: &mut String) {
    let is_root = !path.contains(' ');
    let mut shown = command.clone().mut_args(|flag| {
        let is_common = flag.is_global_set() || flag.get_id() == "help";
        if is_common && !is_root { flag.hide(true) } else { flag }
    });
    let help = shown.render_help().to_string();
    let lines: Vec<&str> = help.lines().map(str::trim_end).collect();
    *page += &format!("\n## {path}\n\n```text\n{}\n```\n", lines.join("\n"));
    for below in command.get_subcommands().filter(|below| !below.is_hide_set() && below.get_name() != "help") {
        add(below, &format!("{path} {}", below.get_name()), page);
    }
}
