fn main() -> std::process::ExitCode {
    killrweather::main()
}
