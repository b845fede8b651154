#[global_allocator]
static ALLOCATOR: kc3::cli::Allocator = kc3::cli::Allocator;

fn main() {
    kc3::tools::main()
}
