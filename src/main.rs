//! The `waypost` binary: command line, configuration and wiring.

mod cli;
mod client;
mod commands;
mod config;
mod disk;
mod display;
mod output;
mod reading;
mod retained;
mod wiring;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use cli::{Cli, Command};
use config::Invalid;

fn main() -> ExitCode {
    let Cli { config, node, command } = Cli::parse();
    if let Some(node) = node {
        let asks_a_node = match &command {
            Command::Report(arguments) => arguments.files.is_empty(),
            Command::Top(arguments) => arguments.files.is_empty(),
            Command::Drain(_) | Command::Undrain(_) | Command::Shift(_) | Command::Rollback(_) => true,
            other => {
                matches!(other, Command::Status(_) | Command::Explain(_) | Command::Cache(_) | Command::Prefill(_))
            }
        };
        if !asks_a_node {
            let why = "--node goes with status, explain, cache, prefill, drain, undrain, shift and rollback, and with report and top if they are given no file";
            Cli::command().error(clap::error::ErrorKind::ArgumentConflict, why).exit();
        }
        client::NODE.get_or_init(|| node);
    }
    let result = match command {
        Command::Demo { listen } => commands::demo::run(listen),
        Command::Init { dir } => commands::init::run(&dir),
        Command::Serve { take_over } => commands::serve::run(&config, take_over),
        Command::Ds { zone, output } => commands::ds::run(&config, zone, output.format),
        Command::Check(output) => commands::check::run(&config, output.format),
        Command::Status(output) => commands::status::run(&config, output.format),
        Command::Explain(arguments) => commands::explain::run(&config, arguments),
        Command::Replay(arguments) => commands::replay::run(&config, &arguments),
        Command::Cache(command) => commands::cache::run(&config, &command),
        Command::Purge(arguments) => commands::edge::purge(&config, arguments),
        Command::Prefill(arguments) => commands::edge::prefill::run(&config, arguments),
        Command::Publish(arguments) => commands::edge::publish::run(&config, arguments),
        Command::Published(command) => commands::edge::published::run(&config, command),
        Command::Push(arguments) => commands::push::run(&config, arguments),
        Command::Token(command) => commands::access::token(&config, command),
        Command::Invite(arguments) => commands::access::invite(&config, arguments),
        Command::Link(command) => commands::access::link(&config, command),
        Command::Backup { dir } => commands::backup::run(&config, &dir),
        Command::Forget { name } => commands::cluster::forget(&config, name),
        Command::Migrate(output) => commands::cluster::migrate(&config, output.format),
        Command::Manuals { dir } => commands::manuals::run(&dir),
        Command::Classes(command) => commands::classes::run(command),
        Command::Dump(arguments) => commands::dump::run(arguments),
        Command::Report(arguments) => commands::report::run(&config, *arguments),
        Command::Top(arguments) => commands::top::run(&config, arguments),
        Command::Rank(arguments) => commands::rank::run(&config, &arguments),
        Command::Census(command) => commands::census::run(&config, *command),
        Command::Drain(arguments) => commands::drain::drain(&config, arguments),
        Command::Undrain(arguments) => commands::drain::undrain(&config, arguments),
        Command::Shift(arguments) => commands::shift::run(&config, arguments),
        Command::Rollback(arguments) => commands::rollback::run(&config, arguments),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    if let Some(invalid) = error.downcast_ref::<Invalid>() {
        let _ = writeln!(io::stderr(), "{invalid}");
        return ExitCode::from(2);
    }
    let _ = writeln!(io::stderr(), "error: {}", input::printable(&format!("{error:#}")));
    ExitCode::FAILURE
}
