/// The system's allocator took a sixth of the time of ingest, and kept much of what was freed.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    killrweather::main()
}
