use clap::Parser;

fn main() -> std::process::ExitCode {
    ipcaudit_proto::daemon::exit(ipcaudit_agent::Command::parse().execute())
}
