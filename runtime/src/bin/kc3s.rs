#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    kc3::cli::main(kc3::cli::Command::Kc3s)
}
