//! The `tenure` binary. All of it is in the library, starting from `cli`.

fn main() -> std::process::ExitCode {
    tenure::cli::main()
}
