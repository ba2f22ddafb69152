fn main() -> std::process::ExitCode {
    dezhban::cli::main()
}
