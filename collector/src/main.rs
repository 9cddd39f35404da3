use clap::Parser;

fn main() -> std::process::ExitCode {
    ipcaudit_proto::daemon::exit(ipcaudit_collector::Command::parse().execute())
}
