//! The `fairyfuse` command.

fn main() -> std::process::ExitCode {
    fairyfuse_cli::run(std::env::args_os().collect()).into()
}
