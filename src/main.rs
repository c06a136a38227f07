fn main() -> std::process::ExitCode {
    credkeep::run()
}
