use clap::Parser;

fn main() -> std::process::ExitCode {
    ipcaudit_proto::daemon::exit(ipcaudit::Command::parse().execute())
}
